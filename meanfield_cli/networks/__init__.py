"""This package holds networks that are written as a user would write them, as plain modules.

Each maps clouds [batch, N, d] to [batch, outputs], and imports nothing from mfsolve. Copy one to
start a network of your own. The paper's networks are in `solvers/dbdp/networks/`.
"""
