"""This module implements the Deep BSDE method of Han, Jentzen and E (2018), for semilinear PDEs.

One time-dependent network U(t, x), by default a DeepSet, gives both Y_0 = U(t_0, X_0) and
Z_k = D_x U(t_k, X_k). Along a path of the forward process X, whose noise over a step is dM_k,

    Y_{k+1} = Y_k - H(t_k, X_k, Y_k, Z_k) dt + Z_k . dM_k.

Adam minimises E |G(X_T) - Y_T|^2.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import clouds_per_chunk, in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.sampling import Estimate, in_batches
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.settings import Check, Settings
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.samplers import starting_clouds
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.dbdp.baselines.common import GlobalModel, forward_clouds, train
from meanfield_cli.solvers.lagrangian.audit.policy_cost import simulated_costs, simulation_times
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import Action

# This is the number of paths in an iteration, unless `scheme.batch` is set.
BATCH = 32
# The BSDE's solution has Y_T = G on every path. A warning is given if the root mean square of
# G - Y_T exceeds this fraction of the standard deviation of G, plus the tolerance.
UNEXPLAINED = 0.5


class DeepBsdeNetwork(GlobalModel):
    """This is the Deep BSDE method's network U(t, x).

    After the start time the loss involves only its gradient, so U is the value only at the start.
    """

    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__(problem, settings, frame, rng)
        tabulated = settings.train.kind.regression
        self.network = build_network(
            settings.net,
            frame,
            problem.N,
            settings.activation,
            rng,
            timed=True,
            tabulated=tabulated,
        )

    @staticmethod
    def solve(grid: TimeGrid, settings: Settings, rng: Rng, journal: Journal) -> Outcome:
        return _solve(grid, settings, rng, journal)

    def potential(self, t: float, x: Tensor) -> Tensor:
        """Return U(t, x), as [batch]. Its gradient in the clouds x [batch, N, d] is Z."""
        return self.network(x, x.new_full((len(x),), self.clock(t)))

    def value(self, t: float, x: Tensor) -> Tensor:
        if t > self.problem.t0:
            raise self._missing("the value after the start time")
        return self.potential(t, x)

    @torch.enable_grad()
    def gradient(self, t: float, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.potential(t, x), x)

    def action(self, t: float, x: Tensor) -> Action:
        """Return the feedback control that the learned gradient implies, with that gradient."""
        assert isinstance(self.problem, ControlProblem)
        z = self.gradient(t, x).detach()
        return Action(self.problem.feedback(t, x, x.shape[1] * z, None), z)


def _solve(grid: TimeGrid, settings: Settings, root: Rng, journal: Journal) -> Outcome:
    """Train the network on the terminal residual G(X_T) - Y_T, and return it with its report."""
    problem, dynamics = grid.problem, grid.dynamics
    clouds = forward_clouds(grid, settings.explore, root)
    frame = Frame.around(clouds, grid.traits.logarithmic)
    model = DeepBsdeNetwork(problem, settings, frame, root.child("network"))
    model.record_span(clouds)
    payoffs = problem.terminal(clouds[len(clouds) // 2 :])
    size = payoffs.square().mean().sqrt().clamp_min(1e-6)
    model.network.level, model.network.scale = payoffs.mean(), size

    def terminal_residual(rng: Rng, batch: int) -> Tensor:
        """Simulate that many paths of X and Y, and return G(X_T) - Y_T as [batch]."""
        x = starting_clouds(dynamics, settings.explore, rng, batch)
        y = model.potential(problem.t0, x)

        def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
            nonlocal y
            increment, z = dynamics.draw(rng, x, dt), model.gradient(t, x)
            gain = (z * problem.noise(t, x, increment.own, increment.common)).sum((1, 2))
            y = y - dt * problem.nonlinearity(t, x, y, z, None) + gain
            return Transition(dynamics.move(t, x, dt, increment))

        x = dynamics.end(grid.times, x, step)
        return problem.terminal(x) - y

    batch = settings.scheme.batch or BATCH
    train(
        model,
        lambda rng: (terminal_residual(rng, batch) / size).square().mean(),
        settings.scheme,
        root,
        journal,
    )
    journal.announce("check")
    return Outcome(
        problem,
        settings,
        model,
        _report(
            grid,
            settings.check,
            model,
            terminal_residual,
            float(payoffs.std()),
            root.child("check"),
        ),
    )


def _report(
    grid: TimeGrid,
    check: Check,
    model: DeepBsdeNetwork,
    terminal_residual: Callable[[Rng, int], Tensor],
    spread: float,
    rng: Rng,
) -> Report:
    """Return the report of a trained network: its value, its residual and its control's cost.

    `terminal_residual(rng, count)` draws G - Y_T on new paths. The report warns if that
    is large compared with `spread`, the standard deviation of G.
    """
    problem = grid.problem
    paths, chunk = max(check.particles // problem.N, 32), clouds_per_chunk(problem.N, rng.device, 8)
    x = problem.sample_initial(rng, 8 * paths)
    (values,) = in_chunks(lambda x: [model.value(problem.t0, x)], x, cost=8)
    start = Estimate.of(values)
    report = Report(
        start.mean, float(model.gradient(problem.t0, x[:chunk]).detach().mean()), start.ci95
    )
    residuals = in_batches(lambda count: terminal_residual(rng, count).detach(), chunk)(paths)
    report.residual, report.residual_rms = (
        Estimate.of(residuals),
        float(residuals.square().mean().sqrt()),
    )
    if isinstance(problem, ControlProblem):
        times = simulation_times(grid.times)
        (costs,) = in_chunks(
            lambda x: [simulated_costs(grid.dynamics, model.action, times, x, rng)],
            x[:paths],
            cost=8,
        )
        report.policy_cost = Estimate.of(costs)
    remedy = "raise scheme.iterations, or use scheme=dbdp"
    if not report.residual_rms <= UNEXPLAINED * spread + check.tolerance * abs(start.mean):
        report.warnings.append(
            f"Y_T differs from the terminal condition G by {report.residual_rms:.3g} on a typical "
            f"path, so the training has not converged: {remedy}"
        )
    return report
