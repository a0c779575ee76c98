"""Models in and out: authors' checkpoints, ONNX and Deepness."""
