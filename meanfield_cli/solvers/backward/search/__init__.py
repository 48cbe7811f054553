"""This package searches for a better solution of a control problem than the one that was found.

Residuals measure the error only near the solved process, so they cannot tell a local optimum from
the global one. `controls` looks for a lower minimum of the Hamiltonian in the control, and
`regions` looks for a distant part of the state space that is worth travelling to.
`backward.verification` runs both searches and adds their findings to the report.
"""
