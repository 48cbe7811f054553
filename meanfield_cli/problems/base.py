"""A released path to classes that live in `equations`."""

from meanfield_cli.model.base import Hessian, Problem, Reference

__all__ = ["Hessian", "Problem", "Reference"]
