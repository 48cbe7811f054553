"""This package finds Nash equilibria of games with a finite horizon on the whole space.

A cloud is the joint state of the N players, and a batch of clouds has the shape [batch, N, d]. All
players share one network for their own value. A pass fits that network at each time step, backward
in time. Its regression targets, called labels, are each player's cost over one step plus their next
value, when all use the equilibrium controls of that instant. Start reading at `method.py`.
docs/games.md gives the mathematics, and `solvers/backward/__init__.py` defines the other terms,
such as round and level of detail.

    solver.py          the entry point, which implements the protocol of a solver
    checks.py          what a game requires of a model
    method.py          policy iteration, the training of each round, and the estimate of its error
    played.py          the policy in which every player follows a solved control
    trainer.py         one pass, with a predictor and a corrector at each step
    plays.py           the controls and costs of a step: in equilibrium, or for a best response
    stage_game.py      the static game between the players' Hamiltonians at one time
    trapezoid.py       the labels, by Euler's rule and by the trapezoidal rule
    network.py         the spline network for each player's value
    kernels.py         a compiled loop that evaluates it
    fit.py             its fit to the labels, by penalised least squares
    equilibrium.py     the trained networks as a function of time and clouds
    exploitability.py  what one player gains by a best response
    sensitivities.py   derivatives of the value in the model's parameters
"""
