"""This package holds the networks of the paper's section 3, and the code that makes them fast.

A symmetric network is psi(pool(phi(x_i))). The network phi maps each particle to k features, the
pooling combines them over the N particles, and the network psi maps the result to the output. The
networks see the particles in standardised coordinates u, which a `Frame` defines. Start reading at
`deepset.py`.

    deepset.py      DeepSet, PointNet, DeepDerSet, and AD-DeepSet as the gradient of a DeepSet
    feedforward.py  the dense network with which the paper compares them
    module.py       any plain module as a network, such as that one or the user's own
    module_checks.py  the tests of a user's module before training
    own_pooling.py  a DeepSet with the user's own pooling
    encoder.py      the base class of the map from a cloud to its features, pool(phi(u_i))
    poolings.py     its subclasses: the mean, the sum, the maximum and the soft maximum
    perceptron.py   the activations, and the layers of phi and psi

The other files only save time:

    table.py        cubic splines that stand in for phi when d = 1
    pooled.py       the means of such splines over clouds, compiled for a CPU
    frozen.py       the derivatives of a trained DeepSet in closed form
    loops.py        the compiled loops of `frozen.py` and `table.py`
"""
