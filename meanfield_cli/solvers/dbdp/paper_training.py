"""train=paper: Adam on the printed loss of Algorithms 1 and 2, with fresh clouds each iteration."""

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

TIMED_ITERATIONS = 3
REPORT_EVERY = 500
# The memory that the loss's graph takes for one particle, relative to a tabulated network.
GRAPH_COST = 6


def printed_loss(interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
    """Return the paper's loss at each of the clouds x, by the algorithm that suits the problem."""
    loss = fully_nonlinear_loss if interval.problem.fully_nonlinear else semilinear_loss
    return loss(interval, now, x, interval.dynamics.draw(rng, x, interval.dt))


class PaperTrainer(Trainer):
    """Networks start from a library's default weights, as the paper's do.

    An iteration never waits for the device. The loss is read only when progress is reported, and
    it then also shows any clouds that were not finite.
    """

    estimated = False

    @torch.enable_grad()
    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        train, sampler = self.task.settings.train, self.task.sampler
        assert isinstance(train, PaperTraining)
        iterations = train.first_iterations if cold else train.iterations
        rate = train.first_rate if cold else train.rate
        networks = torch.nn.ModuleList(dict.fromkeys([now.U, now.field])).requires_grad_()
        parameters = list(networks.parameters())
        optimizer = torch.optim.Adam(parameters, lr=rate, fused=True)
        # Twice as many clouds fit in single precision. N x N arrays were measured in it already.
        halved = x.dtype == torch.float32 and not has_pair_arrays()
        size = clouds_per_chunk(x.shape[1], x.device, GRAPH_COST // 2 if halved else GRAPH_COST)
        average, started = x.new_zeros(()), time.perf_counter()
        tail = min(iterations, 100)
        for n in range(iterations):
            optimizer.param_groups[0]["lr"] = rate + (train.final_rate - rate) * n / iterations
            optimizer.zero_grad()
            for piece in sampler.unchecked_clouds(k, rng).split(size):
                loss = printed_loss(interval, now, piece, rng).sum() / len(x)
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
                started = time.perf_counter()  # the first iteration pays for warming up
            else:
                left = iterations - n - 1 + k * train.iterations
                self.task.journal.listener(TimeLeft((time.perf_counter() - started) / n * left))
                self.estimated = True
        networks.requires_grad_(False).zero_grad()
        return float(average)
