"""This module implements Krusell and Smith's algorithm in continuous time.

It gives `krusell_smith.py` a reference that shares no code with the package's solvers.

Households forecast capital K by a rule, dK/dt = K (b0 + b1 log K + b2 u) in each state of the
productivity Z, where u is the share who are unemployed. Their problem is solved on a mesh in
(wealth, job, Z, K, u) by upwind differences in wealth. A histogram then follows their savings along
one path of Z, and the rule is fitted to that path. This is repeated until the rule reproduces
itself. Z changes only at whole multiples of `DT`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

# This is the time step of the simulation, in quarters.
DT = 0.25


def shocks(problem, steps, seed):
    """Draw a path of Z, and return its index (0 in good times, 1 in bad) in each step."""
    chance = (1 - np.exp(-2 * DT / problem.duration)) / 2
    return (np.random.default_rng(seed).random(steps) < chance).cumsum() % 2


def _lagrange(nodes, point):
    """Return the weights that interpolate values at `nodes` to `point` by a polynomial."""
    powers = np.vander(nodes - nodes.mean(), increasing=True)
    return np.linalg.solve(powers.T, (point - nodes.mean()) ** np.arange(len(nodes)))


def _derivative(nodes):
    """Return the matrix that maps values at `nodes` to the slopes of their polynomial there."""
    powers = np.vander(nodes - nodes.mean(), increasing=True)
    slopes = np.c_[0 * nodes, powers[:, :-1] * np.arange(1, len(nodes))]
    return slopes @ np.linalg.inv(powers)


class Economy:
    """This holds the forecasting rule, and the households' solution under that rule.

    `value` and `consumption` have the axes [wealth, job, Z, K, u]. The wealth mesh `a` has `nodes`
    points up to `richest`, and is finest near zero. K and u have only a few nodes each, between
    which polynomials interpolate. `rule` holds (b0, b1, b2) for each Z. The value is a utility, not
    a cost.
    """

    def __init__(self, problem, nodes=300, richest=150.0):
        self.p = p = problem
        self.a = richest * np.linspace(0, 1, nodes) ** 2.5
        self.finding = 1 / np.array(p.spells)
        self.losing = self.finding * np.array(p.unemployment) / (1 - np.array(p.unemployment))
        labour = p.hours * (1 - np.mean(p.unemployment))
        self.usual = labour * (p.share / (p.discount + p.depreciation)) ** (1 / (1 - p.share))
        self.K = self.usual * (1 + 0.1 * np.cos(np.pi * (np.arange(4) + 0.5) / 4))
        self.u = np.linspace(min(p.unemployment) - 0.005, max(p.unemployment) + 0.005, 3)
        self.rule = np.array([[0.04 * np.log(self.usual), -0.04, 0.0]] * 2)
        self.shape = (nodes, 2, 2, len(self.K), len(self.u))
        self.value = np.log(0.8 + 0.01 * (self.a - self.usual)).reshape(-1, 1, 1, 1, 1) / p.discount
        self.value = self.value + np.zeros(self.shape)

    def income(self, a, job, z, K, u):
        """Return the interest plus the earnings of a household with the wealth a."""
        p, labour = self.p, self.p.hours * (1 - u)
        output = np.array(p.productivities)[z] * K**p.share * labour ** (1 - p.share)
        interest, wage = p.share * output / K - p.depreciation, (1 - p.share) * output / labour
        return interest * a + np.where(job, wage * p.hours, p.home_income)

    def _others(self):
        """Return the generator matrix of (job, Z, K, u), which a household cannot control."""
        job, z, K, u = (
            x.ravel() for x in np.meshgrid([0, 1], [0, 1], self.K, self.u, indexing="ij")
        )
        eye, swap = np.eye, np.array([[-1.0, 1], [1, -1]])

        def along(n, matrix):
            parts = [matrix if m == n else eye(size) for m, size in enumerate(self.shape[1:])]
            return np.kron(np.kron(parts[0], parts[1]), np.kron(parts[2], parts[3]))

        growth = self.rule[z, 0] + self.rule[z, 1] * np.log(K) + self.rule[z, 2] * u
        return (
            np.where(job, self.losing[z], self.finding[z])[:, None] * along(0, swap)
            + along(1, swap) / self.p.duration
            + (K * growth)[:, None] * along(2, _derivative(self.K))
            + (self.losing[z] * (1 - u) - self.finding[z] * u)[:, None]
            * along(3, _derivative(self.u))
        )

    def solve_households(self):
        """Update `value` and `consumption` for the present rule, by policy iteration."""
        grids = np.meshgrid(self.a, [0, 1], [0, 1], self.K, self.u, indexing="ij")
        income, gaps = self.income(*grids), np.diff(self.a).reshape(-1, 1, 1, 1, 1)
        block, others = income[0].size, sparse.kron(sparse.eye(len(self.a)), self._others())
        for _ in range(40):
            wanted = 1 / (np.diff(self.value, axis=0) / gaps).clip(1e-6)
            up, down = (income[:-1] - wanted).clip(0), (wanted - income[1:]).clip(0)
            down[:-1] *= up[1:] == 0
            zero = np.zeros_like(income[:1])
            self.consumption = income - np.r_[up, zero] + np.r_[zero, down]
            up, down = (up / gaps).ravel(), (down / gaps).ravel()
            leaving = np.r_[up, zero.ravel()] + np.r_[zero.ravel(), down]
            saving = sparse.diags([up, -leaving, down], [block, 0, -block])
            matrix = self.p.discount * sparse.eye(income.size) - saving - others
            factor = linalg.splu(matrix.tocsc(), permc_spec="NATURAL")
            before, self.value = (
                self.value,
                factor.solve(np.log(self.consumption).ravel()).reshape(self.shape),
            )
            if abs(self.value - before).max() < 1e-7:
                break

    def consume(self, mass, z, K, u):
        """Return the consumption [wealth, job] in the aggregate state (z, K, u).

        `mass` is not used. It is an argument so that `follow` can also take a policy that depends
        on the whole distribution.
        """
        return self.consumption[:, :, z] @ _lagrange(self.u, u) @ _lagrange(self.K, K)

    def follow(self, mass, path, consume=None):
        """Move the histogram `mass` [wealth, job] along a path of Z.

        Return one row (K, u, dK/dt) for each step, and the final histogram. `consume` replaces the
        households' own policy, and has the signature of `Economy.consume`.
        """
        a, rows, jobs, consume = self.a, [], np.array([[0, 1]]), consume or self.consume
        for z in path:
            K, u = a @ mass.sum(1), mass[:, 0].sum()
            drift = self.income(a[:, None], jobs, z, K, u) - consume(mass, z, K, u)
            rows.append((K, u, (mass * drift).sum()))
            # Half of the step's changes of job come before the move, and half after it.
            rate = self.finding[z] + self.losing[z]
            mixing = 1 - np.exp(-rate * DT / 2)
            shares = np.array([self.losing[z], self.finding[z]]) / rate
            mass = mass + mixing * (mass.sum(1, keepdims=True) * shares - mass)
            middle = K + DT / 2 * rows[-1][2], mass[:, 0].sum()
            drift = self.income(a[:, None], jobs, z, *middle) - consume(mass, z, *middle)
            place = np.interp(a[:, None] + DT * drift, a, np.arange(len(a))).clip(
                0, len(a) - 1.000001
            )
            cell, share = np.divmod(place, 1)
            index = (2 * cell.astype(int) + jobs).ravel()
            mass = sum(
                np.bincount(index + shift, (mass * part).ravel(), mass.size)
                for shift, part in ((0, 1 - share), (2, share))
            ).reshape(mass.shape)
            mass = mass + mixing * (mass.sum(1, keepdims=True) * shares - mass)
        return np.array(rows), mass

    def solve(self, path, rounds=40):
        """Fit the rule to simulations along `path`, with damping, until it reproduces itself.

        The first tenth of each simulation is left out of the fit. Return the final histogram, and
        the relative change that the last fit implied for the forecast of K.
        """
        mass = np.zeros(self.shape[:2])
        mass[np.searchsorted(self.a, self.usual)] = (
            np.mean(self.p.unemployment),
            1 - np.mean(self.p.unemployment),
        )
        for _ in range(rounds):
            self.solve_households()
            rows, mass = self.follow(mass, path)
            (K, u, drift), zs = rows[len(path) // 10 :].T, path[len(path) // 10 :]
            design = np.c_[np.ones_like(K), np.log(K), u]
            fitted = [np.linalg.lstsq(design[zs == z], (drift / K)[zs == z])[0] for z in (0, 1)]
            change = abs((design * (fitted - self.rule)[zs]).sum(1)).max() / -self.rule[:, 1].mean()
            self.rule += 0.3 * (fitted - self.rule)
            if change < 2e-5:
                break
        return mass, change
