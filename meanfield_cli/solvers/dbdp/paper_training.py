"""This module is the trainer of `train=paper`, which trains the networks as the paper does.

At each time step it runs Adam on the loss of Algorithm 1 or 2, with fresh clouds at each iteration.
"""

import time

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk, has_pair_arrays
from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import TimeLeft
from meanfield_cli.settings import PaperTraining
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.trainer import Trainer
from meanfield_cli.solvers.dbdp.algorithm1 import semilinear_loss
from meanfield_cli.solvers.dbdp.algorithm2 import fully_nonlinear_loss

# The first estimate of the time left is reported after this many iterations.
TIMED_ITERATIONS = 3
# The loss is checked, and the time left is reported, once in this many iterations.
REPORT_EVERY = 500
# The memory that the loss's graph takes for one particle, relative to a tabulated network.
GRAPH_COST = 6


def paper_loss(interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
    """Return one sample of the paper's loss for each of the clouds x [batch, N, d], as [batch].

    The loss is J_2 for a fully nonlinear problem, and J_1 otherwise.
    """
    loss = fully_nonlinear_loss if interval.problem.fully_nonlinear else semilinear_loss
    return loss(interval, now, x, interval.dynamics.draw(rng, x, interval.dt))


class PaperTrainer(Trainer):
    """This trainer minimises each time step's loss by Adam, with a rate that falls linearly.

    The first networks keep their random initial weights, as in the paper, and are not adapted to
    the clouds. Reading a number from a GPU makes the program wait, so the loss is read only when
    progress is reported. Clouds that were not finite are detected then too, through the loss.
    """

    # This becomes true once the time left has been reported.
    estimated = False

    @torch.enable_grad()
    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Train the networks `now` in place, and return the mean loss of the last 100 iterations.

        New (`cold`) networks get `first_iterations` and `first_rate`. The clouds x only give the
        shape and the type of a batch, since each iteration draws its own.
        """
        train, sampler = self.task.settings.train, self.task.sampler
        assert isinstance(train, PaperTraining)
        iterations = train.first_iterations if cold else train.iterations
        rate = train.first_rate if cold else train.rate
        networks = torch.nn.ModuleList(dict.fromkeys([now.U, now.field])).requires_grad_()
        parameters = list(networks.parameters())
        optimizer = torch.optim.Adam(parameters, lr=rate, fused=True)
        # Twice as many clouds fit in memory in single precision. For a model with N x N arrays,
        # the size of a chunk already allows for that.
        halved = x.dtype == torch.float32 and not has_pair_arrays()
        size = clouds_per_chunk(x.shape[1], x.device, GRAPH_COST // 2 if halved else GRAPH_COST)
        average, started = x.new_zeros(()), time.perf_counter()
        tail = min(iterations, 100)
        for n in range(iterations):
            optimizer.param_groups[0]["lr"] = rate + (train.final_rate - rate) * n / iterations
            optimizer.zero_grad()
            for piece in sampler.unchecked_clouds(k, rng).split(size):
                loss = paper_loss(interval, now, piece, rng).sum() / len(x)
                loss.backward(inputs=parameters)
                if n >= iterations - tail:
                    average += loss.detach() / tail
            optimizer.step()
            if expired():
                break
            if n % REPORT_EVERY and (self.estimated or n != TIMED_ITERATIONS):
                continue
            # Reading the loss lets the device catch up, so the clock is read after it.
            if not loss.isfinite():
                raise FloatingPointError("the loss is not finite")
            if n == 0:
                started = time.perf_counter()  # The first iteration is slow, so it is not timed.
            else:
                left = iterations - n - 1 + k * train.iterations
                self.task.journal.listener(TimeLeft((time.perf_counter() - started) / n * left))
                self.estimated = True
        networks.requires_grad_(False).zero_grad()
        return float(average)
