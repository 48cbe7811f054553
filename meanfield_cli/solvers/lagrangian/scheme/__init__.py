"""This package holds the semi-Lagrangian time step, which computes the labels of a regression.

A label is the cost of one step plus the next value where that step ends. The decision in a step is
the control or, for a PDE, the velocity H_z, which is the derivative of the PDE's nonlinearity H in
the gradient z of the value. Start reading at `semi_lagrangian.py`.

    semi_lagrangian.py  the scheme, and the choice between the three forms of a step
    splitting.py        Strang's splitting, for a volatility that is not controlled
    extrapolation.py    extrapolated Euler steps, for a volatility that is
    direct.py           a mean over many points, for stopping problems without a decision
    characteristics.py  one interface to a control problem and to a PDE
    implicit.py         the secant iteration that finds a decision
    ridges.py           the comparison of a decision's local minima
    variates.py         the control variate that reduces the noise of a label
"""
