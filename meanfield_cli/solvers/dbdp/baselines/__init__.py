"""This package holds the two methods with which the paper compares DBDP.

Both are global in time: they train one network for all times, by Adam, on a loss over whole
simulated paths. Start reading at `deep_bsde.py` or `global_policy.py`.

    solver.py         the entry points, which implement the protocol of a solver
    deep_bsde.py      the Deep BSDE method, which matches the terminal condition
    global_policy.py  a feedback control that is trained on its simulated cost
    common.py         the base class of their networks, and their training loop
    comparison.py     the estimate of their error, from a short semi-Lagrangian solve
"""
