"""This module words what a run tells its user: how far it searched, and how to reduce its error."""

import numpy as np

from meanfield_cli.model.timing import SCANNED_TIMES
from meanfield_cli.solvers.grid.assessment import Assessment
from meanfield_cli.solvers.grid.control_search import FARTHEST
from meanfield_cli.solvers.grid.errors import edge_errors, margin_error
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.region_search import SHELLS, open_axes
from meanfield_cli.solvers.grid.smoothness import probes_per_cell
from meanfield_cli.solvers.grid.solution import GridSolution

# Up to this share of the impulses may have their size on a bound, without a warning.
FEW_IMPULSES = 0.01


def extent_of_search(found: Assessment) -> dict[str, str]:
    """Return the report's `searched`, which says how far each of the verifications went.

    No finite search can rule out a better control, a cheaper region, a narrow feature or another
    solution, so the user is told what was tried.
    """
    mesh, functions = found.discrete.mesh, found.discrete.functions
    searched = {
        "control": f"{found.search.trials} random controls, up to {10**FARTHEST:g} times as large"
    }
    if open_axes(mesh):
        searched["region"] = f"the costs out to {SHELLS[-1]:g} widths of the box"
    if mesh.continuous:
        searched["detail"] = f"the functions at {probes_per_cell(mesh)} points in each cell"
    if any(form.uses_time for form in functions.forms.values()):
        searched["time"] = f"{SCANNED_TIMES} times, and each change of a branch"
    if any(form.uses_law for form in functions.forms.values()) or functions.markets:
        if found.limit.planner:
            searched["starts"] = f"{1 + max(2 * len(mesh.moving), 1)} starting laws"
        else:
            count = 1 + len(found.limit.other_equilibria or ())
            starts = 1 + 2 * max(len(mesh.moving), 1)
            origin = f"{starts} starting laws" if functions.uses_law else "the first prices"
            origin = "the warm start" if found.limit.is_warm else origin
            result = f"{count} equilibria" if count > 1 else "one equilibrium"
            searched["equilibria"] = f"{result}, from {origin}"
    return searched


def convergence_advice(solved: MeshSolve) -> dict[str, str]:
    """Return advice for a fixed point that was not reached, or for markets that do not clear."""
    residual = max(part.flow.residual_norm / part.flow.scale for part in solved.parts)
    return {
        "fixed_point": f"the search for an equilibrium stopped with a residual of {residual:.1e} "
        "of the cost. More noise, a weaker interaction, a cost that is strictly convex in the "
        "control, or a shorter horizon helps it to converge",
        "prices": "the search for prices left an excess demand. It needs an excess demand that "
        "is continuous in the price, and a first guess in x0 that is near enough",
    }


def advice_for(found: Assessment) -> dict[str, str]:
    """Return advice for this run, keyed by the part of the error to which it applies.

    Where it can, the advice names the function or the place that causes the error.
    """
    advice, rough = convergence_advice(found.best), found.roughness
    mesh, names = found.discrete.mesh, list(found.discrete.functions.named)
    if rough.total:
        errors = rough.in_time if sum(rough.in_time.values()) > rough.total / 2 else rough.in_space
        place = mesh.points[rough.by_node.argmax()]
        near = ", ".join(
            f"{names[axis.index]} = {place[axis.index]:.3g}" for axis in mesh.continuous
        )
        where = (
            "between the time steps"
            if errors is rough.in_time
            else f"between the nodes near {near}"
        )
        advice["coefficients"] = (
            f"{max(errors, key=errors.__getitem__)} changes too fast {where}, so smooth it there, "
            "or ask for less accuracy"
        )
    advice["sampling"] = (
        "the samples of the initial law are too few for a rare regime or a heavy tail. Give "
        "`initial` as an array, which is taken as the exact law, or ask for less accuracy"
    )
    if np.any(found.unresolved_law):
        advice["horizon"] = (
            "the particles cross between two regions so rarely that their stationary shares cannot "
            "be resolved, so use a finite T or more noise"
        )
    if edges := edge_errors(found.best):
        index, side = max(edges, key=edges.__getitem__)
        end = next(axis.nodes[-side] for axis in mesh.moving if axis.index == index)
        cause = (
            "has a heavy tail, or no stationary state"
            if found.discrete.is_stationary
            else "has a heavy tail"
        )
        advice["box"] = (
            f"the mass at {names[index]} = {end:.3g} and beyond still matters, so the law {cause}. "
            "Use the logarithm of that coordinate as the state, or ask for less accuracy"
        )
    if margin_error(found.best) > sum(edges.values()):
        advice["box"] = (
            "particles come so near a wall on which a cost is infinite that the value may be "
            "infinite too. Move that wall inwards, or make the cost finite there"
        )
    advice["search"] = "the Hamiltonian has several minima in the control, so define minimiser"
    return advice


def size_at_bound(model: GridSolution) -> list[float]:
    """Return each of the `impulse_bounds` at which more than a few of the impulses are taken."""
    if not (model.choices.size and (bounds := model.problem.impulse_bounds())):
        return []
    living = model.masses - (model.stopped if model.stopped.size else 0)
    counts, sizes = living * model.choices[..., :-1].sum(2), model.choices[..., -1]
    shares = (
        np.where(np.isclose(sizes, end), counts, 0).sum(1) / (counts.sum(1) + 1e-300)
        for end in bounds
    )
    return [end for end, share in zip(bounds, shares, strict=True) if share.mean() > FEW_IMPULSES]
