"""This package checks a user's model before any solver takes it.

The checks call the model's functions on a few sample clouds. A failure raises an `InputError` that
names the function, and its line where that is known. Start reading at `checker.py`.

    checker.py    `check_model`, which runs the checks in order
    calls.py      the tests of one function: its shape, finiteness and symmetry
    slopes.py     the comparison of autograd's derivatives with finite differences
    minimiser.py  the check that a best control exists, and that `minimiser` finds it
    spelling.py   the search for misspelt names in the model's class
    probes.py     the model's functions in one form, and states at which to try them
    blame.py      error messages that point to the user's code
"""
