"""This package presents the results of sweeps, and implements `mfsolve plot`.

`sweep_summary` makes a sweep's table, and `sweep_chart` draws its chart. `network_errors` measures
the runs of a sweep that compares networks. The display of a single run is in `io.display`.
"""
