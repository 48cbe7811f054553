"""Run folders, checkpoints, files of clouds, and what is shown."""
