"""Starting, resuming and evaluating runs and sweeps."""
