"""This module learns a feedback control by minimising its simulated cost.

It is Algorithm 1 of Carmona and Lauriere, which the paper's section 5.4 uses as a benchmark. Adam
differentiates the cost through whole paths of the controlled particles. No value function is
learned, so the reported value is the Monte Carlo cost of the final control.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.step import costs_to_go
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.samplers import starting_clouds
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.dbdp.baselines.common import GlobalModel, forward_clouds, train
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron
from meanfield_cli.solvers.lagrangian.audit.policy_cost import (
    controlled,
    simulated_costs,
    simulation_times,
)
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import Action

# A training cloud has at most this many particles, and by default so has a whole batch.
TRAINING_PARTICLES = 1000
# The final cost is simulated until it has this relative precision, or the budget is spent.
COST_TOLERANCE = 1e-3
# This many controlled particles are simulated to record the range in which the control is trusted.
SPAN_PARTICLES = 4000


class PolicyNetwork(GlobalModel):
    """This is the control of particle i: the nominal control plus a network of (t, x_i, mean x)."""

    problem: ControlProblem

    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__(problem, settings, frame, rng)
        inputs, outputs = 2 * problem.d + 1, self.problem.control_size
        self.layers = Perceptron(inputs, settings.scheme.hidden, outputs, settings.activation, rng)
        self.layers.output.data.mul_(0.1)

    @staticmethod
    def solve(grid: TimeGrid, settings: Settings, rng: Rng, journal: Journal) -> Outcome:
        return _solve(grid, settings, rng, journal)

    def action(self, t: float, x: Tensor) -> Action:
        """Return the controls at the clouds x [batch, N, d], clamped to the problem's bounds."""
        u = self.frame(x)
        clock = u.new_full((*u.shape[:2], 1), self.clock(t))
        a = self.layers(torch.cat([clock, u, u.mean(1, keepdim=True).expand_as(u)], -1))
        a, bounds = a + self.problem.nominal_control(t, x), self.problem.bounds_like(x)
        if bounds is None:
            return Action(a)
        # The gradient ignores the clamp. Otherwise a control beyond a bound would get no gradient,
        # and could never return.
        return Action(a.clamp(*bounds).detach() + (a - a.detach()))


def _solve(grid: TimeGrid, settings: Settings, root: Rng, journal: Journal) -> Outcome:
    """Train the control, estimate its cost on new paths, and return it with its report."""
    problem, dynamics = grid.problem, grid.dynamics
    assert isinstance(problem, ControlProblem)
    frame = Frame.around(forward_clouds(grid, settings.explore, root), grid.traits.logarithmic)
    model = PolicyNetwork(problem, settings, frame, root.child("network"))
    # The control depends on the cloud only through its mean, so a smaller cloud can teach it.
    small = grid.with_particles(TRAINING_PARTICLES).dynamics
    learner, size = small.problem, small.problem.N
    batch = settings.scheme.batch or max(TRAINING_PARTICLES // size, 1)

    def cost(rng: Rng, batch: int = batch) -> Tensor:
        """Return the mean cost of that many new paths, differentiable in the weights."""
        x = starting_clouds(small, settings.explore, rng, batch)
        steps = small.rollout(grid.times, x, controlled(small, model.action, rng))
        return costs_to_go(steps, learner.terminal)[0].mean()

    train(model, cost, settings.scheme, root, journal)
    journal.announce("check")
    rng, times = root.child("policy"), simulation_times(grid.times)

    def draw(paths: int) -> Tensor:
        """Return the costs [paths, 1] of new paths with all N particles."""
        x = problem.sample_initial(rng, paths)
        return simulated_costs(dynamics, model.action, times, x, rng)[:, None]

    batched = in_batches(draw, clouds_per_chunk(problem.N, rng.device, cost=4))
    most = max(5 * settings.check.particles // problem.N, 8)
    first = batched(max(most // 8, 8))
    estimate = Estimate.of(
        sample_until(batched, first, most, COST_TOLERANCE * abs(float(first.mean())))[:, 0]
    )
    report = Report(estimate.mean, value_ci95=estimate.ci95, policy_cost=estimate)
    gain = _remaining_gain(model, lambda: cost(root.child("probe"), 8 * batch))
    if not gain <= settings.check.tolerance * abs(estimate.mean):
        report.warnings.append(
            f"one more gradient step lowers the cost by {gain:.3g}: raise scheme.iterations"
        )
    x = problem.sample_initial(rng, max(SPAN_PARTICLES // problem.N, 2))
    paths = dynamics.paths(times, x, controlled(dynamics, model.action, rng))
    model.record_span(paths.flatten(0, 1))
    return Outcome(problem, settings, model, report)


@torch.enable_grad()
def _remaining_gain(model: PolicyNetwork, cost: Callable[[], Tensor]) -> float:
    """Return how much one gradient step on the last layer can still lower the cost.

    A large gain shows that the training has not converged. Three step lengths are tried, and
    `cost()` must use the same random numbers at every call. The final length is zero, which
    restores the weights.
    """
    parameters = [model.layers.output, model.layers.linear, model.layers.bias]
    saved = [parameter.detach().clone() for parameter in parameters]
    model.requires_grad_()
    slopes = torch.autograd.grad(cost(), parameters)
    model.requires_grad_(False)
    norm = torch.cat([slope.flatten() for slope in slopes]).norm().clamp_min(1e-30)
    costs = []
    for length in (1.0, 0.3, 0.1, 0.0):
        for parameter, start, slope in zip(parameters, saved, slopes, strict=True):
            parameter.copy_(start - length * slope / norm)
        costs.append(cost().nan_to_num(torch.inf))
    return float(costs[-1] - torch.stack(costs).min())
