"""Tables at the terminal and in files."""
