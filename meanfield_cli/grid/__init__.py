"""The limit N = inf as a Markov chain on a mesh, through the user's own class."""
