"""This module solves mean-field problems for N infinite on a grid, to give reference values.

It works in one or two dimensions, and shares no code with the package's solvers. The dynamics are
dX = a dt + sigma dW. The running cost is |a|^2 / 2 + F(m_t) and the terminal cost is G(m_T), where
m_t is the law of X_t.

The cost of the control is sigma^2 times the relative entropy of the law of the paths with respect
to Brownian motion. Suppose that F and G are replaced by their first variations, which are costs of
being at each point, and are called `prices` here. The best law is then the Brownian one reweighted
by exp(-cost / sigma^2), which one backward sweep finds. This is the Cole-Hopf transform. A bound on
a becomes a bound on the mean of each step.

The prices are then recomputed from the new law, with a damping that keeps the cost falling. The
values for three sizes of the time step are extrapolated to a step of zero. If each player's own
cost takes the place of the first variation, the fixed point is a Nash equilibrium.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# Such a function maps points [n, d] and their masses [n] to the cost of that law. In a game, it
# returns the cost [n] of a player at each point.
LawCost = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class GridModel:
    """This describes a problem for `solve_on_grid`.

    The initial law is Gaussian, with the mean `x0` and the standard deviation `std0`. `running` and
    `terminal` are F and G, and `bound` limits the size of each component of the control.
    """

    sigma: float
    T: float
    x0: tuple[float, ...]
    std0: float
    running: LawCost
    terminal: LawCost
    bound: float = math.inf
    is_game: bool = False


@dataclass(frozen=True)
class Mesh:
    """This is a uniform mesh in time and space.

    `box` has the ends of each axis. `speed` is the largest drift that the jumps of one time step
    must be able to represent.
    """

    box: tuple[tuple[float, float], ...]
    steps: int
    spacing: float
    speed: float

    @property
    def axes(self) -> list[Tensor]:
        h = self.spacing
        return [
            h * torch.arange(math.floor(low / h), math.ceil(high / h) + 1, dtype=torch.float64)
            for low, high in self.box
        ]

    @property
    def points(self) -> Tensor:
        return torch.stack(torch.meshgrid(*self.axes, indexing="ij"), -1)


@dataclass
class Flow:
    """This holds the laws and the value function under one control, and the total cost.

    `masses` and `values` have the shape [steps + 1, *grid]. `speed` is the largest component of the
    control at any node that has mass.
    """

    mesh: Mesh
    cost: float
    masses: Tensor
    values: Tensor
    speed: float


@dataclass
class GridSolution:
    """This holds the extrapolated value, and the flow on the finest mesh.

    `error` is the change that the last order of extrapolation made to the value.
    """

    value: float
    error: float
    flow: Flow
    bound: float

    def halfway(self, N: int) -> tuple[Tensor, Tensor]:
        """Return a cloud [N, d] of quantiles of the law at T/2, and its optimal controls [N, d]."""
        flow, mesh = self.flow, self.flow.mesh
        mass, value = flow.masses[mesh.steps // 2].flatten(), flow.values[mesh.steps // 2]
        levels = (torch.arange(N, dtype=torch.float64) + 0.5) / N
        cells = torch.searchsorted(mass.cumsum(0) / mass.sum(), levels)
        slopes = torch.stack(torch.gradient(value, spacing=mesh.spacing), -1)
        controls = -slopes.flatten(0, -2)[cells].clamp(-self.bound, self.bound)
        return mesh.points.flatten(0, -2)[cells], controls


def _tilt(model: GridModel, mesh: Mesh, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take one backward time step along the last axis of `value`.

    Where the bound on the control is slack, the new value is -sigma^2 log E exp(-value / sigma^2),
    with the expectation over a Gaussian jump. Return the new value [..., n], the optimal
    probability of each jump [..., n, jumps], and the mean velocity [..., n].
    """
    dt, variance = model.T / mesh.steps, model.sigma**2
    reach = math.ceil((5.5 * math.sqrt(variance * dt) + mesh.speed * dt) / mesh.spacing)
    jumps = mesh.spacing * torch.arange(-reach, reach + 1, dtype=torch.float64)
    prior = (-(jumps**2) / (2 * variance * dt)).log_softmax(0)
    padded = functional.pad(value[None] / -variance, (reach, reach), mode="replicate")[0]
    logits = padded.unfold(-1, len(jumps), 1) + prior
    chances, top = logits.softmax(-1), logits.amax(-1)
    new = -variance * (top - chances.amax(-1).log())
    mean = chances @ jumps
    fast = mean.abs() > model.bound * dt
    if fast.any():
        rows, goal = logits[fast], model.bound * dt * mean[fast].sign()
        slope = torch.gradient(value, spacing=mesh.spacing, dim=-1)[0][fast]
        multiplier = _bound_multiplier(rows, jumps, goal, (goal / dt + slope) / variance)
        rows = rows + multiplier[:, None] * jumps
        new[fast] = -variance * (rows.logsumexp(-1) - multiplier * goal)
        chances[fast], mean[fast] = rows.softmax(-1), goal
    return new, chances.float(), mean / dt


def _bound_multiplier(rows: Tensor, jumps: Tensor, goal: Tensor, guess: Tensor) -> Tensor:
    """Return the Lagrange multiplier that makes each row's mean jump equal to its `goal`.

    `rows` [count, jumps] holds the logits of the jumps, to which multiplier * jump is added. The
    root is found by Newton's method, with bisection whenever a step leaves the bracket.
    """
    spacing = jumps[1] - jumps[0]
    high = (rows.diff().abs().amax(-1) + 20) / spacing
    low, multiplier, open_ = -high, guess.clamp(-high, high), torch.arange(len(rows))
    for _ in range(60):
        now = multiplier[open_]
        held = (rows[open_] + now[:, None] * jumps).softmax(-1)
        moved = held @ jumps
        residual = goal[open_] - moved
        low[open_], high[open_] = (
            now.where(residual > 0, low[open_]),
            now.where(residual < 0, high[open_]),
        )
        step = now + residual / (held @ jumps**2 - moved**2).clamp_min(1e-300)
        inside = (step >= low[open_]) & (step <= high[open_])
        multiplier[open_] = step.where(inside, (low + high)[open_] / 2)
        open_ = open_[(residual.abs() > 1e-4 * spacing) | ~inside]
        if not len(open_):
            break
    return multiplier


def _spread(mass: Tensor, chances: Tensor) -> Tensor:
    """Move `mass` one step along its last axis, with the jump probabilities of `_tilt`."""
    size, band = chances.shape[-2:]
    targets = (torch.arange(size)[:, None] + torch.arange(band) - band // 2).clamp(0, size - 1)
    moved = (mass[..., None] * chances).flatten(-2)
    moved = torch.zeros_like(mass).scatter_add_(-1, targets.flatten().expand_as(moved), moved)
    return moved / moved.sum()


def _variations(model: GridModel, mesh: Mesh, masses: Tensor) -> tuple[float, Tensor]:
    """Return the cost of a flow of laws by the trapezoidal rule, and the price of each node.

    A price is the derivative of that cost in the node's mass. In a game it is the player's own
    cost.
    """
    points, dt = mesh.points.flatten(0, -2), model.T / mesh.steps
    total, slopes = 0.0, torch.empty_like(masses)
    for k, mass in enumerate(masses):
        mass = mass.flatten().clone().requires_grad_(not model.is_game)
        cost = 0 * mass[0] + dt * (0.5 if k in (0, mesh.steps) else 1) * model.running(points, mass)
        if k == mesh.steps:
            cost = cost + model.terminal(points, mass)
        slope = cost + 0 * mass if model.is_game else torch.autograd.grad(cost, mass)[0]
        total += float(slope @ mass) if model.is_game else cost.item()
        slopes[k] = slope.view_as(slopes[k])
    return total, slopes


def _gaussian(mesh: Mesh, centre: tuple[float, ...], std: float) -> Tensor:
    """Return the masses of a Gaussian law on the mesh."""
    squares = (mesh.points - torch.tensor(centre, dtype=torch.float64)).square().sum(-1)
    return (squares / (-2 * std**2)).flatten().softmax(0).view_as(squares)


def _best_response(model: GridModel, mesh: Mesh, prices: Tensor) -> tuple[Flow, Tensor]:
    """Return the optimal flow for fixed `prices` [steps + 1, *grid], and the prices it causes.

    A backward sweep finds the values and the jump probabilities, and a forward sweep finds the
    laws.
    """
    d, value, kept, values = len(mesh.box), prices[-1], [], [prices[-1]]
    for k in reversed(range(mesh.steps)):
        # Taking the axes in turn, in alternating order, keeps the splitting symmetric.
        for axis in range(d)[:: 1 if k % 2 else -1]:
            value, chances, speed = _tilt(model, mesh, value.transpose(axis, -1))
            value = value.transpose(axis, -1)
            kept.append((axis, chances, speed.abs().float()))
        values.append(value + prices[k] / 2)
        value = value + prices[k]
    mass, fastest = _gaussian(mesh, model.x0, model.std0), 0.0
    masses = [mass]
    for _ in range(mesh.steps):
        for _ in range(d):
            axis, chances, speed = kept.pop()
            fastest = max(fastest, float((speed * (mass.transpose(axis, -1) > 1e-8)).max()))
            mass = _spread(mass.transpose(axis, -1), chances).transpose(axis, -1)
        masses.append(mass)
    laws = torch.stack(masses)
    effort = float((laws[0] * value).sum() - (laws * prices).sum())
    cost, caused = _variations(model, mesh, laws)
    return Flow(mesh, effort + cost, laws, torch.stack(values[::-1]), fastest), caused


def _descend(model: GridModel, mesh: Mesh, masses: Tensor, tolerance: float) -> Flow:
    """Minimise a planner's cost from the laws `masses`, by damped best responses with momentum.

    The iteration ends when the relative change of the cost, divided by the damping, has twice in a
    row been below `tolerance`.
    """
    prices = _variations(model, mesh, masses)[1]
    (flow, caused), damping, calm = _best_response(model, mesh, prices), 0.5, 0
    before, gains = prices, 0
    for _ in range(400):
        # The last term is Nesterov's momentum, which is reset whenever the cost rises.
        trial_prices = prices.lerp(caused, damping) + gains / (gains + 3) * (prices - before)
        trial, trial_caused = _best_response(model, mesh, trial_prices)
        gain = flow.cost - trial.cost
        calm = calm + 1 if abs(gain) < tolerance * damping * abs(flow.cost) else 0
        if gain > 0:
            before, flow, prices, caused = prices, trial, trial_prices, trial_caused
            damping, gains = min(1.1 * damping, 1.0), gains + 1
        else:
            damping, gains = damping / (1.5 if gains else 3), 0
        if calm == 2 or damping < 1e-4:
            break
    return flow


def _equilibrium(model: GridModel, mesh: Mesh, masses: Tensor, tolerance: float) -> Flow:
    """Find a Nash equilibrium from the laws `masses`, by damped best responses.

    A game has no cost that must fall. So the damping follows the residual, which is the difference
    between the assumed prices and those that the best response causes, weighted by the masses.
    """
    prices, damping, before = _variations(model, mesh, masses)[1], 0.5, math.inf
    for _ in range(600):
        flow, caused = _best_response(model, mesh, prices)
        residual = float(((caused - prices).abs() * flow.masses).sum())
        if residual < 3 * tolerance * abs(flow.cost):
            return flow
        damping = min(1.1 * damping, 0.8) if residual < before else max(damping / 2, 0.03)
        prices, before = prices.lerp(caused, damping), residual
    raise ArithmeticError("the grid finds no equilibrium")


def _moved(flow: Flow, mesh: Mesh) -> Tensor:
    """Return the flow's masses, interpolated linearly to another mesh and normalised."""
    masses = flow.masses
    old_axes = [torch.linspace(0, 1, flow.mesh.steps + 1, dtype=torch.float64), *flow.mesh.axes]
    new_axes = [torch.linspace(0, 1, mesh.steps + 1, dtype=torch.float64), *mesh.axes]
    for axis, (old, new) in enumerate(zip(old_axes, new_axes, strict=True)):
        hats = (1 - (new - old[:, None]).abs() / (old[1] - old[0])).relu()
        masses = (masses.transpose(axis, -1) @ hats).transpose(axis, -1)
    return masses / masses.sum(tuple(range(1, masses.ndim)), keepdim=True)


def _support(flow: Flow, margin: float) -> tuple[tuple[float, float], ...]:
    """Return the box that holds the flow's mass at all times, widened by `margin`."""
    occupied = flow.mesh.points[flow.masses.amax(0) > 1e-8]
    return tuple((float(x.min()) - margin, float(x.max()) + margin) for x in occupied.T)


def solve_on_grid(
    model: GridModel, steps: int | None = None, spacing: float | None = None
) -> GridSolution:
    """Solve `model` with `steps`, 2 `steps` and 4 `steps` time steps, and extrapolate the value.

    A planner's problem may have several local minima. So it is first solved on a rough mesh from
    three starts, and the cheapest is refined. In two dimensions, a kink of a cost between the nodes
    causes an error of up to 0.2%, unless a smaller `spacing` is given.
    """
    d = len(model.x0)
    steps = steps or 2 * round(max(20, 10 * model.T) / d)

    def mesh(box: tuple[tuple[float, float], ...], steps: int, speed: float, most: float) -> Mesh:
        spacing = min(1.1 * model.sigma * math.sqrt(model.T / steps), model.std0, most)
        return Mesh(box, steps, spacing, min(speed, model.bound))

    half = 4 + 4 * model.std0 + 3 * model.sigma * math.sqrt(min(model.T, 4))
    rough = mesh(((-half, half),) * d, steps // 2, 6.0, 0.1 * d)
    centres = [model.x0, *(tuple(shift + x for x in model.x0) for shift in (-1.5, 1.5))]
    starts = [_gaussian(rough, centre, 0.5 + model.std0) for centre in centres]
    settled = _equilibrium if model.is_game else _descend
    starts = starts[:1] if model.is_game else starts
    flows = [settled(model, rough, m.expand(rough.steps + 1, *m.shape), 1e-4) for m in starts]
    flow, costs = min(flows, key=lambda flow: flow.cost), []
    for factor in (1, 2, 4):
        most = spacing or (0.02 if d == 1 else 0.16 / math.sqrt(factor))
        finer = mesh(_support(flow, 0.3), factor * steps, 1.5 * flow.speed, most)
        flow = settled(model, finer, _moved(flow, finer), 3e-6)
        costs.append(flow.cost)
    # With a bound on the control, the error is of first order in the time step.
    order = 1 if model.bound < math.inf else 2
    once = [b + (b - a) / (2**order - 1) for a, b in (costs[:2], costs[1:])]
    last = (once[1] - once[0]) / (2 ** (order + 1) - 1)
    return GridSolution(once[1] + last, abs(last), flow, model.bound)
