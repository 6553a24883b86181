"""Monte Carlo coordinate-ascent variational inference in PyTorch."""
