"""This package solves control problems and games with walls, regimes, common states or T = inf.

A cloud is the joint state of the particles, and a batch of clouds has the shape [batch, N, d]. A
wall is a boundary of the state space, a regime is a coordinate with finitely many values, and a
common coordinate is one that all particles share. Each particle's cost to go is a network that is
linear in its weights. A pass of policy iteration finds those weights by a Petrov-Galerkin method,
backward in time, on clouds around the law of the previous control. Start reading at `method.py`.
docs/galerkin.md gives the mathematics.

    solver.py       the entry point, which implements the protocol of a solver
    preparation.py  the size of the training clouds, and this solver's checks of a model
    probes.py       trial states, and how the Hamiltonian depends on the control
    method.py       policy iteration, the training of each round, and the estimate of its error
    passes.py       one pass: training, simulating the new control, and measuring its cost
    start.py        the control from which policy iteration starts
    flow.py         simulated paths under a control, and their time scales
    clouds.py       training clouds, which are random perturbations of those paths
    splines.py      cubic splines in one particle's coordinates
    network.py      the network for each particle's cost to go
    placement.py    the choice of its knots and features, given the training clouds
    moves.py        the finite-difference stencil of the generator
    stage.py        the generator and the Bellman residual of a network at one time
    controls.py     the optimal or the equilibrium controls at one time
    equations.py    the linear system of one time step
    trainer.py      the time stepping, and policy iteration for an infinite horizon
    solution.py     the trained networks as a function of time and clouds
    audit.py        the true cost of the learned control, by Dynkin's formula
    nearby.py       sensitivities and exploitability of a finished solve
"""
