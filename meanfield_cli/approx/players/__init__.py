"""Each player's value in a game, made of splines."""
