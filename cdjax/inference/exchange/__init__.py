"""Imports authors' checkpoints, and exports models to ONNX and Deepness."""
