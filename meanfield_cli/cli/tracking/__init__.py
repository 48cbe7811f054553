"""MLflow's store, and a run's record in it."""
