"""A control problem: lead a herd to a gate at a bounded speed, with wind as a common noise."""

from dataclasses import dataclass

from meanfield_cli import ControlProblem


@dataclass(kw_only=True)
class Herding(ControlProblem):
    d: int = 2
    gate: tuple[float, float] = (1.0, 0.5)
    top_speed: float = 0.8
    cohesion: float = 0.5
    sigma: float = 0.3
    wind: float = 0.2

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def common_volatility(self, t, x):
        return self.wind

    def control_bounds(self):
        return -self.top_speed, self.top_speed

    def running_cost(self, t, x, a):
        # The result has one cost for each particle, so its shape is [batch, N].
        straying = x - x.mean(1, keepdim=True)
        return (a.square() / 2 + self.cohesion * straying.square()).sum(2)

    def terminal_cost(self, x):
        return (x - x.new_tensor(self.gate)).square().sum(2)
