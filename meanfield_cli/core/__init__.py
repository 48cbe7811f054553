"""This package holds general tools that know nothing about models or solvers.

A cloud is the joint state of N particles, and a batch of clouds has the shape [batch, N, d].

    arrays.py        the type of NumPy arrays in annotations
    bsplines/        cubic B-splines on uniform grids
    calculus.py      derivatives by autograd, and linear algebra on small matrices
    chunks.py        the evaluation of a large batch in chunks of bounded memory
    compiled.py      the compilation of loops with numba, and calls to them with tensors
    deadline.py      the time limit of a solve
    devices.py       the choice of the device, the floating-point type and the threads
    exponentials.py  exp, sigmoid and tanh for compiled loops
    forks.py         work on a second core, in a forked process
    installed.py     the test of whether a file is the user's or a library's
    lazy.py          a stand-in for `torch` that imports it on first use
    memory.py        the memory limit of this process
    rng.py           named, reproducible random streams
    sizes.py         the constants that set the size of a chunk
    tally.py         a count of the bytes that PyTorch code allocates
    transfers.py     copies between the host and a GPU
    values.py        the validation of single settings and parameters
"""
