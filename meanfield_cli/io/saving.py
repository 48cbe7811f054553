"""This module writes a solution that was made in Python as a run folder.

The command line builds a problem from a config. Here the problem exists first, so its config and
its source must be recovered from the live object, and then checked by building it again.
"""

import dataclasses
import inspect
import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from meanfield_cli.core.values import is_plain, name_of, require
from meanfield_cli.errors import InputError, MfsolveError, StorageError
from meanfield_cli.io.blueprint import Config, as_yaml, build_problem, config_of
from meanfield_cli.io.checkpoints import write_tensors
from meanfield_cli.io.files import writing
from meanfield_cli.io.loading import read_outcome
from meanfield_cli.io.own_code import parts_of
from meanfield_cli.io.results import solution_result
from meanfield_cli.io.run_folder import RunFolder, is_taken
from meanfield_cli.io.sources.local import Sources, imported, sources_of
from meanfield_cli.io.sources.origin import Origin
from meanfield_cli.io.sources.project import Project
from meanfield_cli.io.sources.reads import FileRead
from meanfield_cli.io.sources.stamps import MODIFIED, matches
from meanfield_cli.io.sources.transcript import Transcript, is_definition
from meanfield_cli.model.base import Problem
from meanfield_cli.model.origin import StationarySample
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.outcome import Outcome

# The module that is generated for a problem whose class or parameters cannot simply be imported.
MODULE = "saved_model"
# The same for a network, a pooling or a loss. The last word of its config key follows this.
CODE_MODULE = "saved_"


def save(outcome: Outcome, path: Path, reads: Sequence[FileRead] = ()) -> None:
    """Write the solution as a run folder at `path`.

    `reads` lists the data files that the model read during the solve, which the run records and
    copies. The run is first written to a temporary folder. Its problem is built again from there
    and compared with the original, and only then is the run moved into place. A failure therefore
    leaves no run.

    Raises:
        InputError: The problem cannot be written as source, or differs when it is built again.
        StorageError: The path is taken, or cannot be written.
    """
    if is_taken(path):
        raise StorageError(f"{path} is taken: save into a new or empty folder")
    problem, name = outcome.problem, type(outcome.problem).__name__
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # A rename cannot cross file systems, and an existing folder may be on one of its own.
        beside = path if path.is_dir() else path.parent
        scratch = tempfile.TemporaryDirectory(prefix=".mfsolve-", dir=beside)
    with scratch:
        folder = RunFolder(Path(scratch.name, "run").absolute())
        try:
            section, sources, samples = _describe_problem(problem)
            settings = outcome.asked or outcome.settings
            config = config_of(settings, problem.N, section)
            sources = sources.joined(_describe_own_code(settings, config))
            for read in reads:
                require(matches(read.path, read.digest), f"{read.name} has changed since the solve")
            sources.add_data(reads, [os.getcwd()])
            record = {"name": name, "varied": {}, "choices": {}, "search": [], "tags": {}}
            folder.create(config, record, samples, sources)
            copy = _rebuilt_problem(folder)
            _require_same(outcome, copy)
            folder.keep_data(copy, settings)
            write_tensors(folder.networks, outcome.model.state())
            folder.write_result(solution_result(outcome))
            if settings.net.kind.own:
                _require_same_network(outcome, folder)
        except InputError as error:
            raise InputError(f"cannot keep {name}: {error}") from error
        with writing(path):
            _move_into_place(folder.path, path)


def _move_into_place(made: Path, path: Path) -> None:
    """Move the finished run from the folder `made` to `path`.

    If `path` is an existing folder, the entries are moved one by one, and are moved back on a
    failure.
    """
    if is_taken(path):
        raise StorageError(f"{path} was taken during the save: save into a new or empty folder")
    if not path.is_dir():
        made.rename(path)
        return
    with ExitStack() as undo:
        # Without run.json the folder is no run, so that file goes last.
        for entry in sorted(made.iterdir(), key=lambda entry: entry.name == "run.json"):
            undo.callback(entry.rename(path / entry.name).rename, entry)
        undo.pop_all()


def _rebuilt_problem(folder: RunFolder) -> Any:
    """Build the stored run's problem, from a fresh import of its source if that works.

    A module that is imported already may have cached its data, and would not show which files it
    reads.
    """
    with suppress(InputError):
        origin = dataclasses.replace(folder.origin(), identical_files=())
        return build_problem(folder.config(), origin, folder.samples())
    return folder.build()[0]


def model_difference(problem: Problem, path: Path) -> str | None:
    """Return a phrase that names how the problem differs from that of the run at `path`, or None.

    The phrase names the first difference found among the class, the parameters, the samples of the
    initial law, the source files, the data files, and the outputs of the model's functions.
    """
    section, sources, samples = _describe_problem(problem)
    folder = RunFolder.existing(path)
    kept, stored = folder.sources() or Sources(), folder.config()["problem"]
    for key, value in section.items():
        if key in stored and stored[key] != as_yaml(value):
            return "the class" if key == "_target_" else f"`{key}`"
    if samples is not None and not np.array_equal(samples, folder.samples()):
        return "`initial`"
    for place, content in sources.files.items():
        if kept.files.get(place) != content:
            return "the model's source" if place == f"{MODULE}.py" else place
    for name, stamp in kept.stamps.items():
        if os.path.exists(name) and not (stamp.startswith(MODIFIED) or matches(name, stamp)):
            return name
    outcome = read_outcome(path, "cpu")
    try:
        _require_same(outcome, problem)
    except InputError:
        return "what the model's functions return"
    return None


def _describe_problem(problem: Problem) -> tuple[Config, Sources, Any]:
    """Return the `problem` section of a config that builds the problem, its files and its samples.

    The samples are an array if `problem.initial` holds points, and None otherwise. If the class can
    be imported and YAML can hold all its parameters, the section names the class's own module.
    Otherwise it names a generated module, `saved_model`, whose text is among the returned files.
    """
    kind, samples = type(problem), None
    values = {
        field.name: getattr(problem, field.name)
        for field in dataclasses.fields(problem)
        if field.init and field.name != "N" and not inspect.ismethod(getattr(problem, field.name))
    }
    values = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    values["d"] = int(values["d"])
    if not (isinstance(values.get("initial"), str | None) or callable(values["initial"])):
        samples = values["initial"]
        if not isinstance(samples, StationarySample):
            samples = torch.as_tensor(samples, dtype=torch.float64).cpu().numpy()
        values["initial"] = "initial.safetensors"
    others = {key: value for key, value in values.items() if not is_plain(value)}
    section = {key: value for key, value in values.items() if key not in others}
    transcript = Transcript()
    base = transcript.expression(kind, kind.__name__)
    # A parameter that YAML cannot hold becomes an attribute of a subclass.
    body = [f"    {key} = {transcript.expression(value, key)}" for key, value in others.items()]
    if body:
        transcript.statements.append("\n".join([f"class {kind.__name__}({base}):", *body]))
    is_generated = bool(body) or kind.__name__ in transcript.bound
    target, sources = _importable(kind, kind.__name__, transcript if is_generated else None, MODULE)
    return {"_target_": target, **section}, sources, samples


def _describe_own_code(settings: Settings, config: Config) -> Sources:
    """Make the config's own network, pooling and loss importable, and return the files they need.

    The plain keywords of a network stay keys of the config. Any other keywords, and any definition
    from a script or a notebook, go into a generated module.
    """
    found = Sources()
    for key, code in settings.own_code.items():
        (section, inner), (function, keys) = key.split("."), parts_of(code)
        if inner != "_target_" or not all(map(is_plain, keys.values())):
            function, keys = code, {}
        name, transcript = re.sub(r"\W", "_", name_of(function)), Transcript()
        if isinstance(function, partial):
            name = f"{name}_with_keys"
        transcript.bind(name, function)
        is_generated = is_definition(function) or isinstance(function, partial)
        module = CODE_MODULE + ("net" if inner == "_target_" else inner)
        target, sources = _importable(
            parts_of(code)[0], name, transcript if is_generated else None, module
        )
        config[section] = ({**keys} if inner == "_target_" else config[section]) | {inner: target}
        found = found.joined(sources)
    return found


def _importable(
    code: Any, name: str, transcript: Transcript | None, generated: str
) -> tuple[str, Sources]:
    """Return the dotted name under which a run imports a class or a function, and its files.

    With a `transcript` that defines the `name`, it is in a new module called `generated`. Otherwise
    it stays in its own module.
    """
    project = Project.of(code)
    prefix = f"{project.name}." if project else ""
    text = transcript.text.replace(f"import {prefix}", "import ") if transcript else ""
    module = "" if transcript else code.__module__.removeprefix(prefix)
    target, is_built_in = f"{module or generated}.{name}", module.startswith("meanfield_cli.")
    sources = Sources() if is_built_in else sources_of([module, *imported(text)], [])
    sources = sources.joined(project.sources()) if project else sources
    if module and not (project or is_built_in):
        # Importing it afresh shows which data files it reads.
        with suppress(InputError):
            again = Project.of(Origin(tuple(sources.roots)).load(target))
            sources = sources.joined(again.sources()) if again else sources
    if text:
        sources.files[f"{generated}.py"] = text.encode()
    return target, sources


def _require_same_network(outcome: Outcome, folder: RunFolder) -> None:
    """Raise InputError unless the stored source and weights give the solution's own values."""
    model, t = outcome.model, outcome.problem.t0
    x = model.stream("saved network").normal(1, outcome.problem.N, outcome.problem.d)
    x = outcome.problem.sample_initial(model.stream("saved"), 1) * (1 + 0.1 * x) + 0.01 * x.abs()
    try:
        stored = read_outcome(folder.path, str(x.device)).model
        is_same = torch.allclose(stored.gradient(t, x), model.gradient(t, x), 1e-4, equal_nan=True)
    except StorageError:
        is_same = False
    require(
        is_same,
        "its network gives other results when it is built again from its source. Its file may have "
        "been edited since it was imported. Import it again, and solve again",
    )


def _require_same(outcome: Outcome, copy: Any) -> None:
    """Raise InputError unless the problem `copy` behaves like the one that was solved.

    Both have their functions evaluated at the same sample points, and must agree to a relative
    tolerance of 1e-9. They can differ if a file was edited after its import, or if the object was
    modified after it was made.
    """
    outputs = outcome.model.fingerprint
    wanted = outputs(outcome.problem)
    try:
        got = outputs(copy)
    except MfsolveError:
        raise
    except Exception as error:
        raise InputError(f"its saved source raises {type(error).__name__}: {error}") from error
    for key, value in wanted.items():
        if (
            key not in got
            or got[key].shape != value.shape
            or not torch.allclose(got[key], value, 1e-9, 1e-12, equal_nan=True)
        ):
            raise InputError(
                f"when it is built again from its source, it has another {key.split()[0]}. Its "
                "file may have been edited since it was imported, or the object changed after it "
                "was made. Import it again, make a new problem, and solve that"
            )
