"""This package evaluates cubic B-splines on uniform grids in one or two coordinates.

stencil.py  the `Stencil` class, which is the interface, with its autograd rules
kernels.py  the same operations as compiled loops, which `Stencil` uses on a CPU
arrays.py   the same splines as array operations, which `Stencil` uses on an accelerator
"""
