"""This package fits a network of layers to the labels of one time step, under `train=fast`.

Labels are Monte Carlo estimates of the value [batch] and of its gradient [batch, N, d] on a fixed
batch of clouds. A small DeepSet or DeepDerSet is fitted by Gauss-Newton, with the hidden layers of
phi held fixed. Any other network is fitted by a generic Gauss-Newton method, or by L-BFGS if it is
large. None of this is in the paper. Start reading at `fit.py`.

    fit.py           the choice of the optimizer, and of its budget
    basis.py         the hidden layers of phi as a fixed basis, and sums over particles in it
    gauss_newton.py  the loss and the Gauss-Newton matrix of a DeepSet and of a DeepDerSet
    shallow.py       the same in closed form, for a DeepSet whose psi has one hidden layer
    marquardt.py     the Levenberg-Marquardt iteration
    smoothing.py     the weights of the penalties that keep an explicit scheme stable
    misfit.py        the loss of any network
    sketch.py        its Jacobian in the weights, reduced by random sums
    generic.py       the fit of all the weights by Gauss-Newton on that sketch
    lbfgs.py         the fit of all the weights by L-BFGS
"""
