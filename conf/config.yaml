# Later entries of this list override earlier ones, and the command line overrides them all.
defaults:
  - _self_
  - net: deepset
  - derivative: ad
  - activation: silu
  - scheme: auto
  - train: fast
  - explore: forward
  - tracking: mlflow
  - problem: systemic
  - experiment: null
  - variant: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

N: ${oc.select:problem.N,null}
N_T: ${oc.select:problem.N_T,60}
goal: optimum
accuracy: null
absolute_accuracy: null
max_work: 200
max_seconds: null
start: null
seed: 0
device: auto
dtype: float64
threads: null
plots: true
name: null
tags: {}

check:
  tolerance: 0.02
  particles: 60000
  steps: 16

# An entry of `tuned` holds values that apply only with one choice. It is named after a `train`, a
# `scheme`, or a pair of `train` and `net` such as fast_feedforward.
tuned: {}

hydra:
  output_subdir: null
  job:
    name: mfsolve
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-sweep
