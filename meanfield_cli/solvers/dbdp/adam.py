"""Adam in rounds, with a checkpoint after each: for methods that have no time steps to save."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Checkpoints

STAGE = "rounds"


def adam_rounds(
    network: nn.Module,
    loss: Callable[[Rng], Tensor],
    rate: Callable[[int], float],
    rounds: list[int],
    rng: Rng,
    checkpoints: Checkpoints,
) -> Iterator[tuple[int, float]]:
    """Yield (round, mean loss). `rounds` lists their lengths; `rate` takes the iteration.

    A resumed run yields its last saved round again, so that the caller can decide as before.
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
            raise SolveError(f"round {number + 1}: the loss is not finite. Lower the rate")
        checkpoints.save(STAGE, 0, _state(network, optimizer, number, mean))
        yield number, mean
        if expired():
            return


def _state(
    network: nn.Module, optimizer: torch.optim.Adam, number: int, loss: float
) -> dict[str, Tensor]:
    state = network.state_dict(prefix="net/")
    for index, moments in optimizer.state_dict()["state"].items():
        state |= {f"adam/{index}/{name}": value for name, value in moments.items()}
    scalars = {"round": number, "loss": loss}
    return state | {
        key: torch.tensor(value, dtype=torch.float64, device="cpu")
        for key, value in scalars.items()
    }


def _restore(network: nn.Module, optimizer: torch.optim.Adam, state: dict[str, Tensor]) -> None:
    network.load_state_dict(
        {key[4:]: value for key, value in state.items() if key.startswith("net/")}
    )
    saved = optimizer.state_dict()
    for key, value in state.items():
        if key.startswith("adam/"):
            _, index, name = key.split("/")
            saved["state"].setdefault(int(index), {})[name] = value
    optimizer.load_state_dict(saved)
