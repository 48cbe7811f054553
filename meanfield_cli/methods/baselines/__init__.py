"""The two global methods that the paper compares itself with."""
