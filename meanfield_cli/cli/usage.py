"""The text of mfsolve --help."""

from meanfield_cli.cli.config.catalogue import GROUPS, builtin_choices

HEAD = """\
mfsolve: symmetric PDEs and mean-field control with DeepSets

  mfsolve problem=systemic net=deepset N=1000    one run
  mfsolve -m N=10,100 seed=0,1,2                 a sweep; hydra/launcher=joblib runs it side by side
  mfsolve --config-dir . problem=mine            a problem of your own; add accuracy=1e-3
  mfsolve --cfg job problem=toy                  show every key and its value, and run nothing
  mfsolve eval RUN_DIR clouds.csv --t 0.5        value, gradient and control on your clouds
  mfsolve eval RUN_DIR --moments --csv           its moments over time; or its --law
  mfsolve plot DIR --format pdf                  figures of a run or a sweep, with their data
  mfsolve table SWEEP_DIR --latex                a sweep's results, rounded to their errors
  mfsolve calibrate --target NAME=X --field F    the fields at which statistics meet their targets
  mfsolve resume RUN_DIR [tracking=...]          finish a run, a sweep or a calibration
  mfsolve rerun RUN_DIR [key=value ...]          a new run with that run's settings and model
  mfsolve table [NAME]                           our results beside one of the paper's tables
  mfsolve figure [NAME]                          redraw one of the paper's figures
  mfsolve ui                                     compare runs in MLflow
  mfsolve gpu [JOB ...]                          check a GPU against the CPU, and time both
  mfsolve --config-path DIR --config-name NAME   start from a whole config of your own
  eval "$(mfsolve -sc install=bash)"             shell completion; also zsh and fish
  mfsolve --version

Plain keys
  N                  particles, up to 1,000,000, or inf (the problem sets the default)
  N_T                time steps, up to 10,000 (the problem sets the default)
  goal               optimum, for a planner; or nash, for players who each mind their own cost
  accuracy           a relative error to reach, such as 1e-3; the solver then picks N_T
  absolute_accuracy  an error that will do however small the value is
  max_seconds        end then, with the best answer so far
  max_work           where refinement stops, in millions of particle-steps
  start              a run folder of a nearby problem; in a sweep also neighbour
  seed               0 by default
  device             auto, cpu, cuda, cuda:N
  dtype              float64 or float32
  threads            CPU threads of one run
  plots              true or false
  name, tags.KEY     the run's name and tags in MLflow
  check.tolerance    without accuracy, the relative error above which a run is suspect
  hydra.run.dir      the run's folder; hydra.sweep.dir for a sweep
  hydra/launcher     basic, joblib, slurm, submitit_local
"""
DEFAULTS = ("systemic", "deepset", "ad", "silu", "auto", "fast", "forward", "mlflow")


def help_text() -> str:
    defaults = dict(zip(GROUPS, DEFAULTS, strict=False))
    lines = [HEAD, "Groups (* marks the default; keys inside one are set as problem.sigma=0.5)"]
    for group, purpose in GROUPS.items():
        lines.append(f"\n{group}: {purpose}")
        for name, description in builtin_choices(group).items():
            lines.append(f"{'*' if defaults.get(group) == name else ' '} {name:<19}{description}")
    return "\n".join(lines)
