"""Written by `Solution.save`."""

from __future__ import annotations

import meanfield_cli.equations.control as _meanfield_cli_equations_control

import dataclasses as _dataclasses

dataclass = _dataclasses.dataclass

import meanfield_cli.networks.splines.pairs as _meanfield_cli_networks_splines_pairs

pair_mean = _meanfield_cli_networks_splines_pairs.pair_mean

import torch as _torch

torch = _torch

@dataclass(kw_only=True)
class Crowd(_meanfield_cli_equations_control.ControlProblem):
    aversion: float = 0.5

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        nearness = pair_mean(x, lambda r: torch.exp(-r.square().sum(-1)))
        return a.square().sum(2) / 2 + self.aversion * nearness

    def terminal_cost(self, x):
        return x.square().sum(2) / 2
