# This choice is for a preset that names a network of its own.
