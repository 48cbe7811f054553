"""Users' files of particles."""
