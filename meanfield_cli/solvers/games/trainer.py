"""This module fits the network of the players' values at each time step, backward in time.

One such sweep from T is called a pass. Each network is fitted to labels, which estimate each
player's cost over the step plus their next value, on a batch of clouds [batch, N, d] of the
players' states. `trapezoid.py` gives the formulas of the labels.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.loop import fit_backward
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.sizes import player_sizes
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.games.equilibrium import Equilibrium
from meanfield_cli.solvers.games.fit import PlayerFit
from meanfield_cli.solvers.games.network import Players, PlayerSet
from meanfield_cli.solvers.games.plays import (
    BestResponsePlay,
    EquilibriumPlay,
    Play,
    feedback_of,
    game_effort,
)
from meanfield_cli.solvers.games.trapezoid import (
    capped,
    cubature_increments,
    euler_labels,
    point_count,
    trapezoid_labels,
)
from meanfield_cli.solvers.solved import SolvedModel


def players_pass(task: TrainingTask, against: SolvedModel | None = None) -> Equilibrium:
    """Train the networks of all time steps on the task's clouds, and return them.

    They hold the players' values in equilibrium. If `against` is given, they hold instead the value
    of one player's best response to that model's control.
    """
    trainer = PlayerTrainer(task, against)
    assert trainer.final is not None
    return Equilibrium(task.grid.problem, task.grid.times, fit_backward(trainer), trainer.final)


class PlayerTrainer(Trainer):
    """This trainer fits each time step twice, as a predictor and a corrector.

    The trapezoidal rule needs the controls at the start of the step, which depend on the unknown
    values there. A first fit, to labels from Euler's rule, predicts those values. The second fit,
    to the trapezoidal labels, is kept. The constructor fits `final` to the terminal cost.
    """

    def __init__(self, task: TrainingTask, against: SolvedModel | None) -> None:
        super().__init__(task)
        problem = task.grid.problem
        assert isinstance(problem, ControlProblem)
        self.problem, self.sizes = problem, player_sizes(task.settings, problem, task.detail)
        self.play: Play = (
            BestResponsePlay(problem, feedback_of(against, problem))
            if against
            else EquilibriumPlay(problem)
        )
        x = task.sampler.clouds(task.grid.steps, task.rng.child(task.journal.name, "final"))
        try:
            (costs,) = in_chunks(lambda part: [problem.terminal_cost(part)], x)
            U, _ = self._fit(x, None).fitted(costs)
        except FloatingPointError as error:
            raise SolveError(f"the terminal cost cannot be fitted: {error}") from error
        self.final = Trained.on(U, None, x, task.settings.scheme.truncation)

    @property
    def effort(self) -> int:
        """The work of one player's label, as a multiple of that in the simplest problem.

        `Trainer.work` uses it to count the work of a step, which `max_work` limits.
        """
        return game_effort(self.task.grid.dynamics)

    def _fit(self, x: Tensor, previous: PlayerSet | None) -> PlayerFit:
        """Set up the regression on the clouds x, starting from the penalties of `previous`."""
        shares, logarithmic = self.task.sampler.shares(x), self.task.grid.traits.logarithmic
        return PlayerFit(x, shares, self.sizes, logarithmic, previous)

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Fit the k-th step on the clouds x, update `now`, and return the relative loss.

        A control that overshoots puts a spike in its label, which would grow from step to step. So
        `capped(labels, ceiling, changes)` limits the labels to the ceiling plus a few times the
        usual size of the changes. The predictor's ceiling is the label under the nominal control,
        the model's default, since no player need pay much more than that. The corrector's ceiling
        is the predictor's label plus its distance from the nominal one.

        If the settings ask for zero iterations, only the network's constant is adjusted. The loss
        is relative to the labels' variance, so it is then given as 1, which means that nothing was
        fitted. `cold` belongs to the interface of a `Trainer`, and is not used: only the step that
        ends at T has no earlier fit to start from.
        """
        problem, play, train = self.problem, self.play, self.task.settings.train
        dynamics, t, dt = interval.dynamics, interval.t, interval.dt
        assert isinstance(now.U, PlayerSet)
        last, ahead = k + 1 == self.task.grid.steps, Players(interval.ahead)
        values = problem.terminal_cost if last else ahead.penalised_values

        def labelled(label: Callable[[Tensor], Tensor]) -> Tensor:
            """Return `label(x)`, computed in chunks, and require that it is finite."""
            cost = interval.ahead.cost * point_count(dynamics) // 3
            (labels,) = in_chunks(torch.no_grad()(lambda part: [label(part)]), x, cost=cost)
            if not labels.isfinite().all():
                raise FloatingPointError("the labels are not finite")
            return labels

        def euler(x: Tensor, start: Coefficients, few: bool = False) -> Tensor:
            """Return Euler's labels for the coefficients `start`, on six points only if `few`."""
            increment = cubature_increments(dynamics, x, dt, rng, few)
            return euler_labels(problem.discount, x, dt, start, values, increment)

        def fine(x: Tensor) -> Tensor:
            """Return the trapezoidal labels, with the first controls from the predictor `now`."""
            start, increment = (
                play.at(t, x, Players(now)),
                cubature_increments(dynamics, x, dt, rng),
            )
            return trapezoid_labels(
                dynamics,
                x,
                t,
                dt,
                start,
                lambda t, x: play.at(t, x, ahead),
                values,
                increment,
                rng,
            )

        def nominal(x: Tensor) -> Coefficients:
            """Return the coefficients under the nominal control."""
            return Coefficients.of(problem, t, x, problem.nominal_control(t, x))

        # These labels only cap the others, so a few points will do.
        idle = labelled(lambda x: euler(x, nominal(x), few=True))
        rough = labelled(lambda x: euler(x, play.before(t, x, dt, ahead)))
        rough = capped(rough, idle, rough - idle)
        if (train.first_iterations if last else train.iterations) == 0:
            now.U = now.U.raised((rough - now.U.values(x)).mean())
            return 1.0
        fit = self._fit(x, None if last else now.U)
        now.U, _ = fit.fitted(rough)
        labels = labelled(fine)
        now.U, loss = fit.fitted(capped(labels, rough + (rough - idle).abs(), labels - rough))
        return loss
