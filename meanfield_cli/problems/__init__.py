"""One file a problem: its equation, and its reference. None imports PyTorch on loading."""
