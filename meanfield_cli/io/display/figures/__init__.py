"""This package draws the figures of a solution.

standard.py    the figures that suit a solution, for a run's folder, `mfsolve plot` and a notebook
population.py  the tables of the law and of the moments that the figures read
densities.py   the density and the point masses of a law, along one coordinate or two
policy.py      the control or the drift against a coordinate
impulses.py    where each impulse is taken, and where it leads
law.py         the law of one coordinate, and the shares of a regime's values
plane.py       the law in two coordinates
animation.py   the law as a moving picture
series.py      means, prices and observables over time
aggregate.py   the population's mean under a common noise, and its law of motion
gradient.py    the gradient of the value at simulated particles
exercise.py    a stopping rule
losses.py      the convergence of the solve
style.py       the colours, legends and heat maps that they share
"""
