"""From a command's words to checked jobs."""
