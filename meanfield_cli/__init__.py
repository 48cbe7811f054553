"""mfsolve solves symmetric PDEs, mean-field control problems and mean-field games.

To use it, subclass `ControlProblem`, `SemilinearPDE` or `FullyNonlinearPDE`, and pass an instance
to `solve`, which returns a `Solution`. To read the code, start with `solver.py`.

Each exported name is imported on first use, so that the command line can answer without importing
PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# This table gives the module that defines each exported name.
_MODULES = {
    "solve": "solver",
    "load": "solution",
    "fit": "solvers.dbdp.fitting.protocol",
    "Fit": "solvers.dbdp.fitting.protocol",
    "FitFunction": "problems.fit_functions",
    "Problem": "model.base",
    "Hessian": "model.base",
    "Rng": "core.rng",
    "Estimate": "numerics.sampling",
    "ErrorParts": "numerics.report",
    "NotLearned": "errors",
    "SlowKernel": "errors",
    "pair_mean": "model.pairs",
    "UnusedGpu": "errors",
    "OtherEquilibrium": "errors",
    "DeviceError": "errors",
    "ExtraFailed": "errors",
    "ModelChanged": "errors",
    "NameTaken": "errors",
    "UnusedName": "errors",
    "SizeAtBound": "errors",
    "Line": "model.coordinates",
    "Circle": "model.coordinates",
    "Regime": "model.coordinates",
    "Price": "model.coordinates",
    "Forward": "model.coordinates",
    "Shock": "model.shocks",
    "Impulse": "model.events",
    "Jump": "model.events",
    "density": "model.laws",
    "gini": "model.inequality",
    "top_share": "model.inequality",
    "Solution": "solution",
    "Report": "numerics.report",
    "SemilinearPDE": "model.pde",
    "FullyNonlinearPDE": "model.pde",
    "ControlProblem": "model.control",
    "Reference": "model.base",
    "Settings": "settings",
    "Net": "settings",
    "Scheme": "settings",
    "FastTraining": "settings",
    "PaperTraining": "settings",
    "Explore": "settings",
    "Check": "settings",
    "MfsolveError": "errors",
    "InputError": "errors",
    "SolveError": "errors",
    "StorageError": "errors",
    "OutsideTrainedRange": "errors",
    "OtherCloudSize": "errors",
    "SlowOptimizer": "errors",
    "NotCompiled": "errors",
    "NotSmooth": "errors",
    "NotSymmetric": "errors",
    "OutOfReach": "errors",
    "calibrate": "cli.runs.calibrate",
    "Calibration": "analysis.calibration",
    "Paths": "analysis.paths",
    "plot_sweep": "cli.display.sweep_chart",
    "price_of_anarchy": "solution",
}

__all__ = [
    "Calibration",
    "Check",
    "Circle",
    "ControlProblem",
    "DeviceError",
    "ErrorParts",
    "Estimate",
    "Explore",
    "ExtraFailed",
    "FastTraining",
    "Fit",
    "FitFunction",
    "Forward",
    "FullyNonlinearPDE",
    "Hessian",
    "Impulse",
    "InputError",
    "Jump",
    "Line",
    "MfsolveError",
    "ModelChanged",
    "NameTaken",
    "Net",
    "NotCompiled",
    "NotLearned",
    "NotSmooth",
    "NotSymmetric",
    "OtherCloudSize",
    "OtherEquilibrium",
    "OutOfReach",
    "OutsideTrainedRange",
    "PaperTraining",
    "Paths",
    "Price",
    "Problem",
    "Reference",
    "Regime",
    "Report",
    "Rng",
    "Scheme",
    "SemilinearPDE",
    "Settings",
    "Shock",
    "SizeAtBound",
    "SlowKernel",
    "SlowOptimizer",
    "Solution",
    "SolveError",
    "StorageError",
    "UnusedGpu",
    "UnusedName",
    "calibrate",
    "density",
    "fit",
    "gini",
    "load",
    "pair_mean",
    "plot_sweep",
    "price_of_anarchy",
    "solve",
    "top_share",
]

if TYPE_CHECKING:
    from meanfield_cli.analysis.calibration import Calibration
    from meanfield_cli.analysis.paths import Paths
    from meanfield_cli.cli.display.sweep_chart import plot_sweep
    from meanfield_cli.cli.runs.calibrate import calibrate
    from meanfield_cli.core.rng import Rng
    from meanfield_cli.errors import (
        DeviceError,
        ExtraFailed,
        InputError,
        MfsolveError,
        ModelChanged,
        NameTaken,
        NotCompiled,
        NotLearned,
        NotSmooth,
        NotSymmetric,
        OtherCloudSize,
        OtherEquilibrium,
        OutOfReach,
        OutsideTrainedRange,
        SizeAtBound,
        SlowKernel,
        SlowOptimizer,
        SolveError,
        StorageError,
        UnusedGpu,
        UnusedName,
    )
    from meanfield_cli.model.base import Hessian, Problem, Reference
    from meanfield_cli.model.control import ControlProblem
    from meanfield_cli.model.coordinates import Circle, Forward, Line, Price, Regime
    from meanfield_cli.model.events import Impulse, Jump
    from meanfield_cli.model.inequality import gini, top_share
    from meanfield_cli.model.laws import density
    from meanfield_cli.model.pairs import pair_mean
    from meanfield_cli.model.pde import FullyNonlinearPDE, SemilinearPDE
    from meanfield_cli.model.shocks import Shock
    from meanfield_cli.numerics.report import ErrorParts, Report
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.problems.fit_functions import FitFunction
    from meanfield_cli.settings import (
        Check,
        Explore,
        FastTraining,
        Net,
        PaperTraining,
        Scheme,
        Settings,
    )
    from meanfield_cli.solution import Solution, load, price_of_anarchy
    from meanfield_cli.solver import solve
    from meanfield_cli.solvers.dbdp.fitting.protocol import Fit, fit


def __getattr__(name: str) -> Any:
    """Import and return an exported name."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
