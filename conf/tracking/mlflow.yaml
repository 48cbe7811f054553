# @package _global_
# runs are also recorded in MLflow
tracking: mlflow
