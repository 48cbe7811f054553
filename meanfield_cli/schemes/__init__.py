"""Time discretisations. A scheme makes a step's labels; it never asks which problem it has."""
