"""This module is the entry point of `mfsolve`. It parses the arguments of each command.

Every command takes its list of arguments and returns an exit status. It imports what it needs only
after parsing them, so that a mistake is reported without waiting seconds for PyTorch or MLflow.
"""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from meanfield_cli import __version__
from meanfield_cli.cli.process import stoppable, tune_interpreter, usable_cores
from meanfield_cli.core.forks import forks_allowed
from meanfield_cli.core.values import nearest, one_of, require
from meanfield_cli.errors import InputError, MfsolveError

if TYPE_CHECKING:
    from meanfield_cli.model.shocks import Shock

SHOCK_EXAMPLE = "tightening=-0.01:0.6"


class _Parser(argparse.ArgumentParser):
    """This parser raises `InputError` instead of exiting, so that all errors are reported alike."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def _run(arguments: list[str], repeat: bool = False) -> int:
    """Start a run or a sweep from key=value arguments. This is the default command.

    With `repeat`, which is `mfsolve rerun`, the first argument is a run folder whose config the
    other arguments override.
    """
    parser = _Parser(prog="mfsolve", add_help=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", action="append", type=Path, default=[])
    parser.add_argument("-cp", "--config-path", type=Path)
    parser.add_argument("-cn", "--config-name")
    parser.add_argument("-sc", "--shell-completion", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    options = parser.parse_intermixed_args(arguments)
    if options.version or options.help:
        from meanfield_cli.cli.usage import help_text

        print(f"mfsolve {__version__}" if options.version else help_text())
        return 0
    if options.shell_completion:
        from meanfield_cli.cli.completion import complete

        print(complete(options.words, list(COMMANDS)))
        return 0
    require(
        bool(options.words) or not repeat,
        "give the folder of the run to repeat: mfsolve rerun RUN_DIR",
    )
    run = options.words.pop(0) if repeat else None
    for word in options.words:
        if "=" not in word and (guess := nearest(word, COMMANDS)):
            raise InputError(f"unknown command '{word}'. Did you mean 'mfsolve {guess}'?")
    from meanfield_cli.cli.config.plan import make_plan
    from meanfield_cli.cli.config.preset import Preset
    from meanfield_cli.io.run_folder import RunFolder

    preset = Preset.of_run(RunFolder.existing(run)) if run else None
    folders = options.config_dir
    if preset is None and (options.config_path or options.config_name):
        home = options.config_path or (folders or [Path()])[0]
        preset = Preset.of_file(home, options.config_name or "config")
        # If the config is a stored run's, its folder must not be searched for config groups.
        folders = [f for f in dict.fromkeys([*folders, home]) if not (preset.run and f == home)]
    plan = make_plan(options.words, options.multirun, folders, preset)
    for warning in plan.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if options.cfg:
        import yaml

        print(yaml.safe_dump_all((job.config for job in plan.jobs), sort_keys=False), end="")
        return 0
    if plan.sweep:
        from meanfield_cli.cli.runs.sweep import start_sweep

        return start_sweep(plan, options.words)
    from meanfield_cli.cli.runs.single import start_run

    return start_run(plan)


def _tracking(word: str | None) -> str | None:
    """Return NAME from the optional argument tracking=NAME of `resume` and `table`."""
    from meanfield_cli.cli.tracking.choice import TRACKINGS

    if word is None:
        return None
    key, _, choice = word.partition("=")
    require(
        key == "tracking", f"'{word}': this command takes only tracking=mlflow or tracking=none"
    )
    return one_of("tracking", choice, TRACKINGS)


def _resume(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve resume`, finish the work, and return the exit status."""
    parser = _Parser(
        prog="mfsolve resume",
        description="Finish an interrupted run, sweep or calibration from its checkpoints.",
    )
    parser.add_argument("run_dir", type=Path, help="the folder of the run, sweep or calibration")
    parser.add_argument(
        "tracking",
        nargs="?",
        metavar="tracking=NAME",
        help="tracking=mlflow uploads the runs to MLflow, and tracking=none continues without it",
    )
    options = parser.parse_args(arguments)
    path, tracking = options.run_dir, _tracking(options.tracking)
    if (path / "sweep.json").exists():
        from meanfield_cli.cli.runs.sweep import finish_sweep

        return finish_sweep(path.resolve(), tracking)
    from meanfield_cli.io.run_folder import RunFolder

    if (path / "calibration.json").exists():
        from meanfield_cli.cli.runs.calibrate_command import resume_calibration
        from meanfield_cli.cli.tracking.choice import choose_tracking

        if tracking:
            choose_tracking(RunFolder.existing(path / "0"), tracking)
        return resume_calibration(path.resolve())
    from meanfield_cli.cli.runs.single import resume_run

    return resume_run(RunFolder.existing(path), tracking)


def _eval(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve eval`, print the results, and return the exit status."""
    parser = _Parser(
        prog="mfsolve eval",
        description="Print the value, gradient and control of a finished run on your own "
        "clouds, or print its moments or its law. A cloud holds the states of all "
        "the particles.",
    )
    parser.add_argument("run_dir", type=Path, help="the folder of a finished run")
    parser.add_argument(
        "clouds",
        type=Path,
        nargs="?",
        help="a CSV file with one cloud in each row, or a single cloud as a column",
    )
    parser.add_argument(
        "--t",
        type=float,
        help="the time at which to evaluate (default for clouds and --law: the start time)",
    )
    tables = parser.add_mutually_exclusive_group()
    for what in ("moments", "law"):
        text = f"print the {what} of the solution's own population, instead of reading clouds"
        tables.add_argument(f"--{what}", dest="what", action="store_const", const=what, help=text)
    parser.add_argument(
        "--times", type=float, nargs="+", help="the times at which to report --moments or --law"
    )
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark in the clouds file")
    forms = parser.add_mutually_exclusive_group()
    for form in ("json", "csv"):
        forms.add_argument(
            f"--{form}", dest="form", action="store_const", const=form, help=f"print {form.upper()}"
        )
    options = parser.parse_intermixed_args(arguments)
    require(
        (options.clouds is None) != (options.what is None),
        "give either a file of clouds, or --moments or --law. See mfsolve eval --help",
    )
    require(
        options.what or not options.times,
        "clouds are evaluated at one time: use --t instead of --times",
    )
    from meanfield_cli.io.run_folder import RunFolder

    RunFolder.existing(options.run_dir)
    from meanfield_cli.cli.runs.evaluate import evaluate, tabulate

    if options.what:
        times = options.times or (None if options.t is None else [options.t])
        return tabulate(options.run_dir, options.what, times, options.form or "table")

    return evaluate(
        options.run_dir, options.clouds, options.t, options.form or "table", options.decimal
    )


def _calibrate(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve calibrate`, run it, and return the exit status."""
    parser = _Parser(
        prog="mfsolve calibrate",
        description="Find the values of a problem's parameters (its fields) at which statistics "
        "of the solution equal given targets.",
    )
    parser.add_argument(
        "words", nargs="*", metavar="key=value", help="the problem and its settings, as for one run"
    )
    parser.add_argument(
        "--target",
        action="append",
        required=True,
        metavar="NAME[@TIME]=NUMBER",
        help="a statistic and its target, such as x_mean@0.5=0.3; may be repeated",
    )
    parser.add_argument(
        "--field",
        action="append",
        required=True,
        metavar="NAME[=LOW:HIGH]",
        help="a parameter to adjust, with an optional range, such as sigma=0.1:2; may be repeated",
    )
    parser.add_argument(
        "--shock",
        metavar="FIELD=SIZE:DECAY",
        help="the targets with a time are responses to this shock, and shock.size and shock.decay "
        "may be fields",
    )
    parser.add_argument(
        "-cd",
        "--config-dir",
        action="append",
        type=Path,
        default=[],
        help="a folder that holds your own configs",
    )
    options = parser.parse_intermixed_args(arguments)
    from meanfield_cli.cli.config.plan import make_plan

    plan = make_plan(options.words, config_dirs=options.config_dir)
    from meanfield_cli.cli.runs.calibrate_command import start_calibration

    return start_calibration(
        plan, options.target, options.field, _shock(options.shock) if options.shock else None
    )


def _shock(word: str) -> "Shock":
    """Parse a shock that is given as FIELD=SIZE:DECAY."""
    from meanfield_cli.model.shocks import Shock

    field, _, numbers = word.removeprefix("problem.").partition("=")
    try:
        size, decay = map(float, numbers.split(":"))
    except ValueError as error:
        raise InputError(f"'{word}' must be FIELD=SIZE:DECAY, such as {SHOCK_EXAMPLE}") from error
    return Shock(field, size, decay)


def _respond(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve respond`, run it, and return the exit status."""
    parser = _Parser(
        prog="mfsolve respond",
        description="Give a stationary run's impulse response, as a table and a figure.",
    )
    parser.add_argument("run_dir", type=Path, help="the folder of the run")
    parser.add_argument(
        "shock",
        metavar="FIELD=SIZE:DECAY",
        help=f"the field moves by SIZE * exp(-DECAY * t), as in {SHOCK_EXAMPLE}",
    )
    parser.add_argument(
        "tracking",
        nargs="?",
        metavar="tracking=NAME",
        help="mlflow or none, by default as in the run",
    )
    parser.add_argument(
        "--nonlinear",
        action="store_true",
        help="give the whole response, and not that of first order",
    )
    parser.add_argument(
        "--times", nargs="+", type=float, metavar="T", help="the times since the shock"
    )
    parser.add_argument("--y", nargs="+", metavar="NAME", help="the columns to show and to draw")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the figure's file: .png, .pdf or .svg"
    )
    options = parser.parse_intermixed_args(arguments)
    shock, tracking = _shock(options.shock), _tracking(options.tracking)
    from meanfield_cli.cli.runs.respond import respond

    return respond(
        options.run_dir,
        shock,
        options.times,
        not options.nonlinear,
        options.y,
        options.output,
        tracking,
    )


def _plot(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve plot`, draw the figures, and return the exit status."""
    parser = _Parser(
        prog="mfsolve plot",
        description="Draw figures of a run or a sweep, and save the plotted data as CSV.",
    )
    parser.add_argument("folder", type=Path, help="the folder of a finished run or of a sweep")
    parser.add_argument(
        "-y",
        "--y",
        help="for a sweep, the result to draw (default: value); for a run, the coordinate, "
        "control or observable whose mean is drawn over time",
    )
    parser.add_argument(
        "-x",
        "--x",
        help="for a sweep, the swept key on the horizontal axis; for a run, the coordinate "
        "along which the control and the law are drawn",
    )
    parser.add_argument(
        "--format",
        choices=["png", "pdf", "svg", "gif"],
        default="png",
        help="the file format (default: png); gif animates the law of a run",
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="the folder to write to (default: FOLDER/figures)"
    )
    options = parser.parse_args(arguments)
    from meanfield_cli.cli.display.plot_command import plot

    return plot(options.folder, options.y, options.x, options.format, options.output)


def _table(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve table`, show the table, and return the exit status."""
    parser = _Parser(
        prog="mfsolve table",
        description="Print the results of a sweep, or compare your runs with one of the paper's "
        "tables.",
    )
    parser.add_argument(
        "name",
        nargs="?",
        help="a sweep's folder, or the name of one of the paper's tables; omit it to list those "
        "names",
    )
    parser.add_argument(
        "tracking", nargs="?", metavar="tracking=none", help="read run folders only, not MLflow"
    )
    parser.add_argument(
        "--runs", action="append", type=Path, help="a folder to search for runs (default: outputs)"
    )
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument(
        "--format",
        choices=["markdown", "csv", "latex"],
        help="the format (default: that of the output file, or a table for the terminal)",
    )
    for form in ("markdown", "csv", "latex"):
        forms.add_argument(
            f"--{form}",
            dest="format",
            action="store_const",
            const=form,
            help=f"the same as --format {form}",
        )
    parser.add_argument("-o", "--output", type=Path, help="a .md, .csv or .tex file to write")
    options = parser.parse_intermixed_args(arguments)
    tracking = _tracking(options.tracking) or "mlflow"
    for root in options.runs or ():
        require(root.is_dir(), f"--runs {root} is not a folder")
    from meanfield_cli.cli.reproduce.table_command import show_table

    roots = options.runs or [Path("outputs")]
    return show_table(options.name, options.format, options.output, tracking, roots)


def _figure(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve figure`, draw the figure, and return the exit status."""
    parser = _Parser(
        prog="mfsolve figure",
        description="Solve the problems behind one of the paper's figures, and redraw it.",
    )
    parser.add_argument("name", nargs="?", help="the name of the figure; omit it to list the names")
    parser.add_argument(
        "words", nargs="*", metavar="key=value", help="settings to change in every solve"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="the file to write (default: outputs/figures/NAME.png)"
    )
    options = parser.parse_intermixed_args(arguments)
    from meanfield_cli.cli.reproduce.figure_command import draw_figure

    return draw_figure(options.name, options.words, options.output)


def _ui(arguments: list[str]) -> int:
    """Parse the arguments of `mfsolve ui`, serve MLflow's pages, and return the exit status."""
    parser = _Parser(
        prog="mfsolve ui",
        description="Serve MLflow's web interface for the runs made from this folder.",
    )
    parser.add_argument(
        "-p", "--port", type=int, default=5000, help="the port to listen on (default: 5000)"
    )
    port = parser.parse_args(arguments).port
    from meanfield_cli.cli.ui import serve

    return serve(port)


def _gpu(arguments: list[str]) -> int:
    """Run `mfsolve gpu`, and return 0 if the GPU agrees with the CPU on every job, or else 1."""
    parser = _Parser(prog="mfsolve gpu", description="Check a GPU against the CPU, and time both.")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="JOB",
        help="the test jobs to run (default: all but the large ones)",
    )
    parser.add_argument(
        "--device", default="cuda", help="the GPU to check, such as cuda:1 (default: cuda)"
    )
    options = parser.parse_intermixed_args(arguments)
    from meanfield_cli.cli.gpu.comparison import compared, show
    from meanfield_cli.cli.gpu.jobs import KINDS, selected

    agree = True
    for row in compared(selected(options.names or KINDS), options.device):
        show(row)
        agree &= not row.fault
    return int(not agree)


COMMANDS: dict[str, Callable[[list[str]], int]] = {
    "eval": _eval,
    "resume": _resume,
    "rerun": partial(_run, repeat=True),
    "calibrate": _calibrate,
    "respond": _respond,
    "plot": _plot,
    "table": _table,
    "figure": _figure,
    "ui": _ui,
    "gpu": _gpu,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else in `sys.argv`, and return its exit status.

    The status is 0 on success, 2 for bad input, 1 for any other failure, and 128 plus the signal's
    number after an interruption. The interpreter is tuned, and forks are allowed, only if `argv` is
    None, which means that mfsolve owns the process.
    """
    if argv is None:
        tune_interpreter()
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = COMMANDS[arguments.pop(0)] if arguments and arguments[0] in COMMANDS else _run
    try:
        # It may be unsafe to fork another program that calls this function.
        with stoppable(), forks_allowed(argv is None and usable_cores() > 1):
            return command(arguments)
    except MfsolveError as error:
        print(f"mfsolve: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print("mfsolve: stopped", file=sys.stderr)
        return getattr(stop, "exit_code", 130)
    except BrokenPipeError:
        # The reader closed the pipe. Discard the rest, or Python's flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
