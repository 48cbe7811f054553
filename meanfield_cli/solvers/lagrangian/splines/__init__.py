"""This package holds the spline network, a DeepSet that is linear in its weights, and its fit.

Start reading at `network.py`, which gives the formula and names its parts, and then read `fit.py`.

    network.py     the network
    basis.py       the spline functions of one particle
    grids.py       the lines and the planes on which those functions lie
    pooled.py      the functions' means over a cloud, with derivatives
    head.py        the function of those means, with derivatives
    fit.py         the least-squares fit to the labels' values and gradients
    own_table.py   the fit's terms and penalties for the function of one particle
    interactions.py  the choice of the pairs of coordinates that get a plane
    gates.py       the fit's terms and penalties for the dependence on the distribution
    placement.py   the choice of features, bumps and ramps
    design.py      sparse design matrices
    holdout.py     the choice of penalties on held-out clouds
    regression.py  the interface through which a scheme fits one step
    trainer.py     the training of each step in a backward pass
    penalised.py   the penalty on distributions far from the training clouds
"""
