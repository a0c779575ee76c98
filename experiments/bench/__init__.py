"""cdjax beside PyTorch and Pillow. `python -m experiments.bench --help` lists the parts."""
