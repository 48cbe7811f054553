"""Random streams, forward steps and training clouds."""
