"""This module holds the text that `mfsolve --help` prints."""

from meanfield_cli.cli.config.catalogue import GROUPS, builtin_choices

HEAD = """\
mfsolve solves symmetric PDEs, mean-field control problems and mean-field games.

Solve a problem
  mfsolve problem=systemic net=deepset N=1000    make one run, and save it under outputs/
  mfsolve --config-dir . problem=mine            solve your own problem, defined in ./mine.yaml
  mfsolve --config-path DIR --config-name NAME   start from a complete config file of your own
  mfsolve --cfg job problem=toy                  print every key with its value, and run nothing
  mfsolve -m N=10,100 seed=0,1,2                 run a sweep, with one job for each combination
  mfsolve calibrate --target NAME=X --field F    find the parameter F at which NAME equals X
  mfsolve respond RUN_DIR FIELD=SIZE:DECAY       give a stationary run's impulse response
  mfsolve resume RUN_DIR [tracking=...]          finish an interrupted run, sweep or calibration
  mfsolve rerun RUN_DIR [key=value ...]          make a new run with that run's settings and model

Study the results
  mfsolve eval RUN_DIR clouds.csv --t 0.5        print the value, gradient and control on clouds
                                                 (a cloud holds the states of all the particles)
  mfsolve eval RUN_DIR --moments --csv           print moments over time; --law prints the law
  mfsolve plot DIR --format pdf                  draw a run or a sweep, and save the plotted data
  mfsolve table SWEEP_DIR --latex                print a sweep's results, rounded to their errors
  mfsolve ui                                     compare runs in MLflow's web interface

Reproduce the paper (Germain, Lauriere, Pham and Warin)
  mfsolve table [NAME]                           compare your runs with one of the paper's tables
  mfsolve figure [NAME]                          redraw one of the paper's figures

Other commands
  mfsolve gpu [JOB ...]                          check a GPU against the CPU, and time both
  eval "$(mfsolve -sc install=bash)"             install shell completion for bash, zsh or fish
  mfsolve --version                              print the version
  mfsolve eval --help                            list the options of a command, here eval

Plain keys (set them as key=value)
  N                  number of particles, up to 1,000,000, or inf (the problem sets the default)
  N_T                number of time steps, up to 10,000 (the problem sets the default)
  goal               optimum for a social planner's problem, or nash for a Nash equilibrium
  accuracy           relative error to reach, such as 1e-3; the solver then chooses N_T
  absolute_accuracy  absolute error that is always accepted, which helps if the value is near 0
  max_seconds        time limit, after which the solver returns its best answer so far
  max_work           work limit for refinement, in millions of particle-steps
  start              folder of a finished run of a similar problem, to use as the initial guess;
                     in a sweep, start=neighbour uses the nearest finished job
  seed               seed of the random numbers, 0 by default
  device             auto, cpu, cuda or cuda:N
  dtype              floating-point precision: float64 or float32
  threads            number of CPU threads for one run
  plots              whether to save plots in the run folder: true or false
  name, tags.KEY     the run's name and tags in MLflow
  check.tolerance    relative error above which a run is marked suspect, unless accuracy is set
  hydra.run.dir      folder to write the run to; use hydra.sweep.dir for a sweep
  hydra/launcher     how a sweep runs its jobs: basic (one at a time), joblib or submitit_local
                     (in parallel on this machine), or slurm (on a cluster)
"""
GROUPS_HEAD = """\
Groups (choose as problem=toy, and set a key inside a group as problem.sigma=0.5)
  A * marks the default. U is the network for the value, and Z the one for its gradient."""
# These are the default choices in conf/config.yaml, in the order of GROUPS. The last two groups
# have no default.
DEFAULTS = ("systemic", "deepset", "ad", "silu", "auto", "fast", "forward", "mlflow")


def help_text() -> str:
    """Return the help, followed by every built-in choice of each config group."""
    defaults = dict(zip(GROUPS, DEFAULTS, strict=False))
    lines = [HEAD, GROUPS_HEAD]
    for group, purpose in GROUPS.items():
        lines.append(f"\n{group}: {purpose}")
        for name, description in builtin_choices(group).items():
            lines.append(f"{'*' if defaults.get(group) == name else ' '} {name:<19}{description}")
    return "\n".join(lines)
