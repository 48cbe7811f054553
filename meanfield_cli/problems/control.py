"""A released path to a class that lives in `equations`."""

from meanfield_cli.model.control import ControlProblem

__all__ = ["ControlProblem"]
