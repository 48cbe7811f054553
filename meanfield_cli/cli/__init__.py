"""The command line: config, run folders, tracking and terminal."""
