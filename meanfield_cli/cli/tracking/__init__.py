"""This package records runs in MLflow.

The run folder is the primary record, and MLflow holds a copy that can be uploaded again. Start
reading at `tracker`, which copies one run. `store` opens MLflow's database or server, `worker`
moves the tracking to another process, and `parent` groups the runs of a sweep or a calibration.
"""
