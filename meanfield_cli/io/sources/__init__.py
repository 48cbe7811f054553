"""A user's model source: importing it, and keeping it with a run."""
