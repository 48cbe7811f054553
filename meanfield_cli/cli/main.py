"""The entry point. Commands import what they need, so that mistakes are answered at once."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from meanfield_cli import __version__
from meanfield_cli.cli.process import stoppable, tune_interpreter, usable_cores
from meanfield_cli.core.forks import forks_allowed
from meanfield_cli.core.values import nearest, one_of, require
from meanfield_cli.errors import InputError, MfsolveError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def _run(arguments: list[str], repeat: bool = False) -> int:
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
    require(bool(options.words) or not repeat, "name the run to repeat: mfsolve rerun RUN_DIR")
    run = options.words.pop(0) if repeat else None
    for word in options.words:
        if "=" not in word and (guess := nearest(word, COMMANDS)):
            raise InputError(f"unknown command '{word}'. Did you mean 'mfsolve {guess}'?")
    from meanfield_cli.cli.config.plan import make_plan
    from meanfield_cli.cli.config.preset import Preset
    from meanfield_cli.io.run_folder import RunFolder

    preset, folders = Preset.of_run(RunFolder.existing(run)) if run else None, options.config_dir
    if preset is None and (options.config_path or options.config_name):
        home = options.config_path or (folders or [Path()])[0]
        preset = Preset.of_file(home, options.config_name or "config")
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
    """Read the word tracking=NAME, which is the one override that `resume` and `table` take."""
    from meanfield_cli.cli.tracking.choice import TRACKINGS

    if word is None:
        return None
    key, _, choice = word.partition("=")
    require(
        key == "tracking", f"'{word}': this command takes only tracking=mlflow or tracking=none"
    )
    return one_of("tracking", choice, TRACKINGS)


def _resume(arguments: list[str]) -> int:
    parser = _Parser(prog="mfsolve resume", description="Finish a run, a sweep or a calibration.")
    parser.add_argument("run_dir", type=Path)
    parser.add_argument(
        "tracking", nargs="?", metavar="tracking=NAME", help="none, or mlflow to upload the runs"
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
    parser = _Parser(prog="mfsolve eval", description="Value, gradient and control on your clouds.")
    parser.add_argument("run_dir", type=Path)
    parser.add_argument(
        "clouds", type=Path, nargs="?", help="CSV: one cloud a row, or one cloud as a column"
    )
    parser.add_argument("--t", type=float, help="the time; the start time by default")
    tables = parser.add_mutually_exclusive_group()
    for what in ("moments", "law"):
        text = f"in place of clouds: the solution's own {what}"
        tables.add_argument(f"--{what}", dest="what", action="store_const", const=what, help=text)
    parser.add_argument("--times", type=float, nargs="+", help="for --moments or --law")
    parser.add_argument("--decimal", choices=[".", ","], help="the file's decimal mark")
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
    require(options.what or not options.times, "clouds are evaluated at one time: use --t")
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
    parser = _Parser(
        prog="mfsolve calibrate", description="Find the fields at which statistics meet targets."
    )
    parser.add_argument("words", nargs="*", metavar="key=value", help="as for one run")
    for name, form in (("target", "NAME[@TIME]=NUMBER"), ("field", "NAME[=LOW:HIGH]")):
        parser.add_argument(f"--{name}", action="append", required=True, help=f"{form}; repeat it")
    parser.add_argument("-cd", "--config-dir", action="append", type=Path, default=[])
    options = parser.parse_intermixed_args(arguments)
    from meanfield_cli.cli.config.plan import make_plan

    plan = make_plan(options.words, config_dirs=options.config_dir)
    from meanfield_cli.cli.runs.calibrate_command import start_calibration

    return start_calibration(plan, options.target, options.field)


def _plot(arguments: list[str]) -> int:
    parser = _Parser(
        prog="mfsolve plot", description="Figures of a run or a sweep, with their data."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("-y", "--y", help="a sweep's result, or the statistic whose mean is drawn")
    parser.add_argument("-x", "--x", help="a sweep's key, or a run's coordinate")
    parser.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    parser.add_argument("-o", "--output", type=Path, help="a folder; FOLDER/figures by default")
    options = parser.parse_args(arguments)
    from meanfield_cli.cli.display.plot_command import plot

    return plot(options.folder, options.y, options.x, options.format, options.output)


def _table(arguments: list[str]) -> int:
    parser = _Parser(
        prog="mfsolve table", description="A sweep of yours, or one of the paper's tables."
    )
    parser.add_argument(
        "name", nargs="?", help="a sweep's folder; leave it out to list the paper's"
    )
    parser.add_argument(
        "tracking", nargs="?", metavar="tracking=none", help="read run folders only, not MLflow"
    )
    parser.add_argument(
        "--runs", action="append", type=Path, help="a folder to search for runs; outputs by default"
    )
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--format", choices=["markdown", "csv", "latex"])
    for form in ("markdown", "csv", "latex"):
        forms.add_argument(
            f"--{form}", dest="format", action="store_const", const=form, help=f"--format {form}"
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
    parser = _Parser(
        prog="mfsolve figure", description="Solve and redraw one of the paper's figures."
    )
    parser.add_argument("name", nargs="?", help="leave it out to list the figures")
    parser.add_argument("words", nargs="*", metavar="key=value", help="overrides for its runs")
    parser.add_argument("-o", "--output", type=Path, help="outputs/figures/NAME.png by default")
    options = parser.parse_intermixed_args(arguments)
    from meanfield_cli.cli.reproduce.figure_command import draw_figure

    return draw_figure(options.name, options.words, options.output)


def _ui(arguments: list[str]) -> int:
    parser = _Parser(prog="mfsolve ui", description="MLflow's interface on this folder's runs.")
    parser.add_argument("-p", "--port", type=int, default=5000)
    port = parser.parse_args(arguments).port
    from meanfield_cli.cli.ui import serve

    return serve(port)


def _gpu(arguments: list[str]) -> int:
    parser = _Parser(prog="mfsolve gpu", description="Check a GPU against the CPU, and time both.")
    parser.add_argument("names", nargs="*", metavar="JOB", help="by default all but the large ones")
    parser.add_argument("--device", default="cuda")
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
    "plot": _plot,
    "table": _table,
    "figure": _figure,
    "ui": _ui,
    "gpu": _gpu,
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        tune_interpreter()
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = COMMANDS[arguments.pop(0)] if arguments and arguments[0] in COMMANDS else _run
    try:
        # Another program that calls this function may not bear being forked.
        with stoppable(), forks_allowed(argv is None and usable_cores() > 1):
            return command(arguments)
    except MfsolveError as error:
        print(f"mfsolve: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print("mfsolve: stopped", file=sys.stderr)
        return getattr(stop, "exit_code", 130)
    except BrokenPipeError:
        # The reader has gone; keep Python from complaining as it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
