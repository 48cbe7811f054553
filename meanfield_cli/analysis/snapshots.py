"""This module simulates a small sample of a solved problem's particles, for its figures.

`law` and `moments` simulate enough clouds to estimate their errors, which can take longer than the
solve. A figure needs only one pass over a few thousand particles.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.events import has_statistics, statistics
from meanfield_cli.model.resizing import LARGE_N, STAND_IN, finite
from meanfield_cli.numerics.lattice import StratifiedRng
from meanfield_cli.numerics.simulation.feedback import instants
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LEAST_STEPS, for_problem

# A common noise averages out only over clouds, so a very large N is then simulated as more clouds
# of this smaller size.
COMMON_CLOUD = 256


class Snapshot(NamedTuple):
    """The clouds x [batch, N, d] at the time t, with their controls [batch, N, control_size].

    The particles of a PDE have a control with no entries.
    """

    t: float
    x: Tensor
    control: Tensor


class Sampler:
    """A sampler simulates clouds from the initial law, under the solved control if there is one."""

    def __init__(self, solved: Outcome) -> None:
        self.solved, self.rng = solved, solved.model.stream("plots")

    @cached_property
    def has_common_noise(self) -> bool:
        """Whether a noise or a coordinate is shared by all the particles of a cloud."""
        problem = finite(self.solved.problem)
        if isinstance(problem, ControlProblem) and problem.has_common_coordinates:
            return True
        rng = self.rng.child("probe")
        return Dynamics(problem, problem.sample_initial(rng, 1), rng).has_common_noise

    @cached_property
    def outcome(self) -> Outcome:
        """The solution for the clouds that are simulated, which are smaller if N is very large."""
        solved = self.solved
        if solved.problem.N <= LARGE_N or not solved.settings.net.kind.symmetric:
            return solved
        size = COMMON_CLOUD if self.has_common_noise else STAND_IN
        problem = solved.model.with_fewer_particles(solved.problem, size, self.rng.child("size"))
        return replace(solved, problem=problem, model=for_problem(solved.model, problem))

    def snapshots(self, times: Sequence[float], particles: int) -> list[Snapshot]:
        """Return about that many particles, in whole clouds, at each of the increasing `times`.

        For a PDE they follow the forward process, and `times` must be among the solver's own.
        """
        problem, model, rng = self.outcome.problem, self.outcome.model, self.rng.child("paths")
        clouds = max(round(particles / problem.N), 1)
        starts = StratifiedRng(rng, clouds) if clouds % 2 == 0 else rng
        x = model.initial_clouds(problem, starts, clouds)
        if not isinstance(problem, ControlProblem):
            dynamics, steps = Dynamics.of(problem, rng), [t for t in model.times if t <= times[-1]]
            paths = dict(zip(steps, dynamics.paths(steps, x, dynamics.free(rng)), strict=True))
            return [Snapshot(t, paths[t], paths[t][..., :0]) for t in times]
        steps = model.simulation_times(problem, problem.t0, times)
        # On the whole space the simulation is of second order, so half of its steps are enough.
        if problem.is_finite_on_whole_space and len(steps) > 2 * LEAST_STEPS:
            steps = steps[::2]
        feedback, wanted = replace(model.feedback(problem, problem.N), population=self._N), {*times}
        return [Snapshot(*now[:3]) for now in instants(feedback, steps, x, rng) if now.t in wanted]

    @property
    def _N(self) -> float:
        """The size of the population for which each cloud stands."""
        return self.solved.problem.N

    def drift(self, now: Snapshot) -> Tensor:
        """Return the drift [batch, N, d] under the control, or for a PDE the value's gradient."""
        problem = self.outcome.problem
        if not isinstance(problem, ControlProblem):
            return self.outcome.model.gradient(now.t, now.x).detach()
        with problem.situated(self._N), torch.no_grad():
            drift = problem.drift(now.t, now.x, now.control) + torch.zeros_like(now.x)
            return drift * problem.alive(now.x)[..., None]

    def observables(self, now: Snapshot) -> dict[str, Tensor]:
        """Return each observable by name, as its mean [batch] in each cloud."""
        problem = self.outcome.problem
        if not (isinstance(problem, ControlProblem) and has_statistics(problem)):
            return {}
        with problem.situated(self._N), torch.no_grad():
            found = statistics(problem, *now)
        return {
            name: each.to(now.x).reshape(len(now.x), -1).mean(1) for name, each in found.items()
        }
