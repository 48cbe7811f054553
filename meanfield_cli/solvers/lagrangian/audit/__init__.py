"""This package corrects the value of trained networks and estimates its error, by simulation.

It needs no reference solution. The networks' one-step residuals are summed along new paths, which
gives their error to first order. A second, independent fit measures the rest, which is called the
regret. Start reading at `value.py`. docs/checks.md gives the mathematics, and
`solvers/backward/__init__.py` defines the terms.

    method.py              the base of the methods that are checked in this way
    value.py               the corrected value and its report
    extrapolated_value.py  the residuals on two grids, extrapolated to a time step of zero
    residual.py            the sums of residuals on one grid
    regret.py              the error of second order in the networks' error
    unseen.py              the part of that error which lies in three or more coordinates
    control_variate.py     the terminal condition as a control variate for those sums
    payoff.py              the mean of the terminal condition, which that variate needs
    recombine.py           a cheaper estimate of that mean, for independent particles
    policy_cost.py         the cost of a feedback control, by plain simulation
    large_n.py             the extrapolation from small clouds to a large or infinite N
"""
