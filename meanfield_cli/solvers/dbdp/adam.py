"""This module runs Adam in rounds of iterations, and saves a checkpoint after each round.

The baselines and the tests of approximation use it. They train a single network, so they cannot
save their progress after each time step as a backward scheme does.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Checkpoints

# Checkpoints are stored under this name.
STAGE = "rounds"


def adam_rounds(
    network: nn.Module,
    loss: Callable[[Rng], Tensor],
    rate: Callable[[int], float],
    rounds: list[int],
    rng: Rng,
    checkpoints: Checkpoints,
) -> Iterator[tuple[int, float]]:
    """Train the network in place, and yield the index and the mean loss of each round as it ends.

    `rounds` lists the number of iterations in each round. `loss(rng)` returns the loss on a fresh
    batch, and `rate(i)` the learning rate of iteration i, counted across all rounds. Round n draws
    from the stream `rng.child(n)`. The loop ends early if the time limit has passed.

    A resumed run first yields its last saved round again, so that a caller with a stopping rule
    makes the same decision as it did before the interruption.
    """
    parameters = list(network.parameters())
    optimizer = torch.optim.Adam(parameters, fused=True)
    state, first = checkpoints.load(STAGE, 0), 0
    if state is not None:
        _restore(network, optimizer, state)
        first = int(state["round"]) + 1
        yield first - 1, float(state["loss"])
    for number in range(first, len(rounds)):
        draws, total, done = rng.child(number), parameters[0].new_zeros(()), sum(rounds[:number])
        network.requires_grad_()
        for iteration in range(done, done + rounds[number]):
            optimizer.param_groups[0]["lr"] = rate(iteration)
            optimizer.zero_grad()
            with torch.enable_grad():
                value = loss(draws)
                value.backward(inputs=parameters)
            optimizer.step()
            total += value.detach()
        network.requires_grad_(False)
        mean = float(total) / rounds[number]
        if not math.isfinite(mean):
            raise SolveError(
                f"round {number + 1}: the loss is not finite. Lower the learning rate, which is "
                "scheme.rate, or problem.rate when fitting a test function"
            )
        checkpoints.save(STAGE, 0, _state(network, optimizer, number, mean))
        yield number, mean
        if expired():
            return


def _state(
    network: nn.Module, optimizer: torch.optim.Adam, number: int, loss: float
) -> dict[str, Tensor]:
    """Return a checkpoint: the weights, Adam's moments, and the round's index and mean loss."""
    state = network.state_dict(prefix="net/")
    for index, moments in optimizer.state_dict()["state"].items():
        state |= {f"adam/{index}/{name}": value for name, value in moments.items()}
    scalars = {"round": number, "loss": loss}
    return state | {
        key: torch.tensor(value, dtype=torch.float64, device="cpu")
        for key, value in scalars.items()
    }


def _restore(network: nn.Module, optimizer: torch.optim.Adam, state: dict[str, Tensor]) -> None:
    """Load the weights and Adam's moments from a checkpoint that `_state` made."""
    network.load_state_dict(
        {key[4:]: value for key, value in state.items() if key.startswith("net/")}
    )
    saved = optimizer.state_dict()
    for key, value in state.items():
        if key.startswith("adam/"):
            _, index, name = key.split("/")
            saved["state"].setdefault(int(index), {})[name] = value
    optimizer.load_state_dict(saved)
