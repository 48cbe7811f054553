"""This package holds the numerical methods that several solvers share.

A cloud is the joint state of N particles, and a batch of clouds has the shape [batch, N, d]. A
round is one solve at one resolution, together with the estimate of its error.

    refinement.py    the loop of rounds that every solver runs
    controller.py    the choice of the next round's size, for the solvers that train networks
    report.py        the numbers that a solve reports, and its error by cause
    scales.py        the sizes against which errors are judged
    journal.py       the progress events, checkpoints and count of work of a solve
    simulation/      the time stepping of clouds
    times.py         time grids
    cubature.py      weighted Brownian increments for the expectation over one time step
    sampling.py      Monte Carlo means with confidence intervals
    lattice.py       lattice and stratified random streams, which reduce variance
    sobol.py         normal draws from a randomised Sobol sequence
    richardson.py    extrapolation to a time step or a mesh size of zero
    inverse_size.py  extrapolation in 1 / N
    anderson.py      acceleration of a fixed-point iteration
"""
