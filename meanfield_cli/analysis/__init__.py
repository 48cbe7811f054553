"""This package computes results from a solved problem, whichever solver produced it.

Start with `evaluation`. Most of the methods of `Solution` are thin wrappers around this code.

    evaluation     the value, its derivatives and the control on the user's clouds
    paths          simulation under the solved control
    tables         laws, moments and sensitivities as pandas tables
    sensitivities  derivatives of the value in the problem's fields
    targets        single statistics of a solution, selected by name
    calibration    the search for fields at which such statistics meet their targets
    truth          the errors of a solution's networks against an exact or a finer solution
"""
