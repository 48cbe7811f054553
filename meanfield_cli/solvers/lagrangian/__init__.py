"""This package holds the semi-Lagrangian solver for PDEs, planners and optimal stopping.

It takes problems with a finite horizon on the whole space. A cloud is the joint state of the N
particles, and a batch of clouds has the shape [batch, N, d]. A pass fits one network of the value
for each time step, backward in time. Its regression targets, called labels, are the cost of one
step plus the next value where that step ends. Start reading at `planner.py`.
docs/semi-lagrangian.md gives the mathematics. `solvers/backward/__init__.py` states the PDE, with
its nonlinearity H and its terminal condition G, and defines the other terms.

    solver.py         the entry point, which implements the protocol of a solver
    planner.py        policy iteration, and the training of each round
    passes.py         one pass, repeated with a penalty if its control is poor
    basins.py         other starts for policy iteration, for a cost with several local minima
    greedy.py         the policy that is optimal for given values one step ahead
    scheme/           the time step, which computes the labels
    splines/          the spline network and its linear fit
    audit/            the correction of the value, and the estimate of its error
    stopping/         lower and upper bounds for optimal stopping
    sensitivities.py  derivatives of the value in the model's parameters
    feynman_kac.py    a PDE's value as a mean over paths, for those derivatives
"""
