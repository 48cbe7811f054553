"""This package holds the paper's method: deep backward dynamic programming (DBDP) with DeepSets.

"The paper" is Germain, Lauriere, Pham and Warin, "DeepSets and their derivative networks for
solving symmetric PDEs". A cloud is the joint state of the N particles, and a batch of clouds has
the shape [batch, N, d]. At each time t_k, a network U_k approximates the value v, and a network Z_k
its gradient. Start reading at `algorithm1.py` and `networks/deepset.py`. docs/method.md gives the
mathematics, and docs/departures.md lists where the code departs from the paper.

The paper's parts are in these files. Paths that start with ../ are shared with other solvers.

    section 3.1  DeepSet and PointNet, eq. (3.1)  networks/deepset.py: `DeepSet`, `PointNet`
                 DeepDerSet                       networks/deepset.py: `DeepDerSet`
                 AD-DeepSet                       networks/deepset.py: `DeepSet.gradient`
                 the time-dependent DeepSet       networks/deepset.py: `DeepSet.forward`
                 the poolings: sum, mean, max     networks/poolings.py
    section 3.2  the tests of approximation       fitting/
                 the feedforward network          networks/feedforward.py
    section 4.1  Algorithm 1 and its loss J_1     algorithm1.py
                 the generator H, eq. (4.1)       `Problem.nonlinearity` in the package `model`
                 the forward process, eq. (4.6)   ../backward/samplers.py
                 the BSDE, eq. (4.7)              algorithm1.py: `bsde_residual`
                 the loop over the time steps     ../backward/loop.py
    section 4.2  Algorithm 2 and its loss J_2     algorithm2.py
    section 4.3  forward induction                method.py: `DbdpMethod._forward_induction`
                 random initial laws              algorithm3.py: `gaussian_clouds`
                 Algorithm 3                      algorithm3.py: `mixture_clouds`
    section 5    the training by Adam             paper_training.py
                 the methods compared with DBDP   baselines/
                 the test problems                the package `problems`

`train=paper` minimises the losses by Adam, as the paper does. The default, `train=fast`, is not in
the paper. It estimates the conditional expectations that minimise the losses, which are called
labels, and fits the networks to them by least squares. The other files are:

    solver.py         the entry point, which implements the protocol of a solver
    method.py         the choice of training clouds, and the passes backward in time
    scheme.py         the labels of DBDP
    second_order.py   the labels of a variant that has order two in the time step
    fast_training.py  one time step of `train=fast`
    preparation.py    the checks of a user's own network, and the choice of its optimizer
    regression/       the least squares of that step
    adam.py           Adam with checkpoints, for fitting/ and baselines/
    timing.py         the measurement behind the estimated time of `train=paper`
"""
