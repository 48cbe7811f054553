"""A released path to classes that live in `equations`."""

from meanfield_cli.model.pde import FullyNonlinearPDE, SemilinearPDE

__all__ = ["FullyNonlinearPDE", "SemilinearPDE"]
