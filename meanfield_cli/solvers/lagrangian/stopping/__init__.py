"""This package prices optimal stopping problems, such as Bermudan and American options.

The networks fit the continuation value. `bounds.py` turns them into a lower and an upper bound on
the price. `method.py` chooses the time grid, estimates its error and reports the result, and is the
place to start reading. docs/stopping.md gives the mathematics.
"""
