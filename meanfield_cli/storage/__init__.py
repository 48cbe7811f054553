"""Files: run folders, checkpoints and users' data. Knows nothing of Hydra or MLflow."""
