"""The DeepSet for walls, circles, regimes, common coordinates and no end."""
