"""One time step of a game."""
