"""Using a trained model: saving and loading it, predicting by tiles, and scoring."""
