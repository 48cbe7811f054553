# @package _global_
# only the run folder is written, and MLflow need not be installed
tracking: none
