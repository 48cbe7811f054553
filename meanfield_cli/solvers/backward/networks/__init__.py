"""This package defines the interface of a network, and the value functions built from networks.

The architectures themselves are in the solvers' folders. Start reading at `base`, `snapshot` and
`timeline`.

    base       `Network`, which every architecture subclasses, and the labels that it is fitted to
    snapshot   the value function at one time
    timeline   the value function at all times, which is what a solve returns
    obstacle   the value function at a time at which one may stop
    frame      the standardised coordinates in which a network sees particles
    build      the construction of networks from the settings
    expansion  the derivatives of a trained DeepSet in closed form
    cache      a cache for quantities that depend only on a network's weights

`hessian_form` gives the quadratic term of Taylor's formula, for control variates.
"""
