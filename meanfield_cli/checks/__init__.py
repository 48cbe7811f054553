"""What is checked and measured of a problem's own functions before it is solved."""
