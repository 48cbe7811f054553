"""This module is the trainer of `train=paper`, which trains the networks as the paper does.

At each time step it runs Adam on the loss of Algorithm 1 or 2, with fresh clouds at each iteration.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.core.chunks import clouds_per_chunk, has_pair_arrays
from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Iteration, TimeLeft
from meanfield_cli.numerics.simulation.step import Increment
from meanfield_cli.settings import PaperTraining
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.trainer import Trainer
from meanfield_cli.solvers.dbdp.algorithm1 import semilinear_residual
from meanfield_cli.solvers.dbdp.algorithm2 import fully_nonlinear_residual
from meanfield_cli.solvers.dbdp.fused import Compiler

# The first estimate of the time left is reported after this many iterations.
TIMED_ITERATIONS = 3
# The loss is checked, and the time left is reported, once in this many iterations.
REPORT_EVERY = 500
# The memory that the loss's graph takes for one particle, relative to a tabulated network.
GRAPH_COST = 6
# The mean loss is logged about this many times within each time step.
LOGGED_LOSSES = 20

OwnLoss = Callable[[Tensor], Tensor]


def paper_residuals(interval: Interval, now: Trained, x: Tensor, increment: Increment) -> Tensor:
    """Return [batch]: the residuals at the clouds x, whose mean square is the paper's loss.

    The loss is J_2 for a fully nonlinear problem, and J_1 otherwise.
    """
    is_full = interval.problem.fully_nonlinear
    return (fully_nonlinear_residual if is_full else semilinear_residual)(
        interval, now, x, increment
    )


def _accumulated_loss(
    interval: Interval, now: Trained, pieces: Sequence[Tensor], rng: Rng, own: OwnLoss | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a share of the loss for each piece of a batch, and a term with that piece's gradient.

    The user's `own` loss need not be a sum over the clouds. If the batch has several pieces, their
    residuals are therefore computed twice: first for the loss's slope in each, and then with
    a graph.
    """
    batch = sum(map(len, pieces))
    drawn = ((x, interval.dynamics.draw(rng, x, interval.dt)) for x in pieces)
    if own is None or len(pieces) == 1:
        for x, increment in drawn:
            residuals = paper_residuals(interval, now, x, increment)
            loss = residuals.square().sum() / batch if own is None else own(residuals).sum()
            yield loss.detach(), loss
        return
    pairs = list(drawn)
    residuals = torch.cat([paper_residuals(interval, now, *pair).detach() for pair in pairs])
    loss, slopes = value_and_gradient(own, residuals)
    for pair, slope in zip(pairs, slopes.split(len(pieces[0])), strict=True):
        yield loss.sum() / len(pairs), (slope * paper_residuals(interval, now, *pair)).sum()


def _added(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _networks(step: Trained) -> torch.nn.ModuleList:
    """Return the step's one or two networks."""
    return torch.nn.ModuleList(dict.fromkeys([step.U, step.field]))


class PaperTrainer(Trainer):
    """This trainer minimises each time step's loss by Adam, with a rate that falls linearly.

    The first networks keep their random initial weights, as in the paper, and are not adapted to
    the clouds. Reading a number from a GPU makes the program wait, so the loss is read only when
    progress is reported. Clouds that were not finite are detected then too, through the loss.
    """

    # This becomes true once the time left has been reported.
    estimated = False
    # This is made at the first time step, and serves all the others.
    compiler: Compiler | None = None

    @torch.enable_grad()
    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Train the networks `now` in place, and return the mean loss of the last 100 iterations.

        New (`cold`) networks get `first_iterations` and `first_rate`. The clouds x only give the
        shape and the type of a batch, since each iteration draws its own.
        """
        train = self.task.settings.train
        assert isinstance(train, PaperTraining)
        iterations = train.first_iterations if cold else train.iterations
        rate = train.first_rate if cold else train.rate
        iterate, started = self.iteration(interval, now, k, x, rng), time.perf_counter()
        losses, logged = x.new_zeros(iterations), 0
        for n in range(iterations):
            losses[n] = iterate(rate + (train.final_rate - rate) * n / iterations)
            if expired():
                break
            if n % REPORT_EVERY and (self.estimated or n != TIMED_ITERATIONS):
                continue
            # Reading the loss lets the device catch up, so the clock is read after it.
            if not losses[n].isfinite():
                raise FloatingPointError("the loss is not finite")
            logged = self._log(k, losses, logged, n + 1)
            if n == 0:
                started = time.perf_counter()  # The first iteration is slow, so it is not timed.
            else:
                left = iterations - n - 1 + k * train.iterations
                self.task.journal.listener(TimeLeft((time.perf_counter() - started) / n * left))
                self.estimated = True
        _networks(now).requires_grad_(False).zero_grad()
        self._log(k, losses, logged, n + 1)
        return float(losses[: n + 1][-100:].mean())

    @torch.enable_grad()
    def iteration(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng
    ) -> Callable[[float], Tensor]:
        """Return a function that takes one step of Adam at a given rate, and returns the loss.

        The arguments are those of `step`. Autograd must be enabled when the function is called.
        """
        parameters = list(_networks(now).requires_grad_().parameters())
        optimizer = torch.optim.Adam(parameters, fused=True)
        work = partial(self._gradients, parameters, k, rng)
        self.compiler = self.compiler or Compiler(self.task.settings, x)
        evaluate = self.compiler.quickest(work, interval, now, rng)

        def iterate(rate: float) -> Tensor:
            loss, *gradients = evaluate()
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
            return loss

        return iterate

    def _gradients(
        self, parameters: Sequence[Tensor], k: int, rng: Rng, interval: Interval, now: Trained
    ) -> list[Tensor]:
        """Return the loss on fresh clouds, followed by its gradient in each parameter."""
        x = self.task.sampler.unchecked_clouds(k, rng)
        # Twice as many clouds fit in memory in single precision. For a model with N x N arrays,
        # the size of a chunk already allows for that.
        halved = x.dtype == torch.float32 and not has_pair_arrays()
        cost = (GRAPH_COST // 2 if halved else GRAPH_COST) * now.U.slowness
        pieces = x.split(clouds_per_chunk(x.shape[1], x.device, cost))
        own = self.task.settings.own_loss
        shares = (
            [share, *torch.autograd.grad(term, parameters, materialize_grads=True)]
            for share, term in _accumulated_loss(interval, now, pieces, rng, own)
        )
        # Fused Adam needs each gradient to have the layout of its parameter.
        return [each.contiguous() for each in reduce(_added, shares)]

    def _log(self, k: int, losses: Tensor, start: int, done: int) -> int:
        """Report the mean of each whole block of the `losses` from `start` up to `done`.

        Return the start of the first block that is still to be reported.
        """
        train, journal = self.task.settings.train, self.task.journal
        block = max(len(losses) // LOGGED_LOSSES, 1)
        count, later = (done - start) // block, self.task.grid.steps - 1 - k
        earlier = later and train.first_iterations + (later - 1) * train.iterations
        means = losses[start : start + count * block].view(count, block).mean(1)
        for number, mean in enumerate(means.tolist() if count else (), 1):
            journal.listener(Iteration(journal.name, k, earlier + start + number * block, mean))
        return start + count * block
