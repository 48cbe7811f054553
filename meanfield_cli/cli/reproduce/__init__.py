"""This package reproduces the tables and figures of the paper by Germain, Lauriere, Pham and Warin.

`table_command` finds the user's runs with `gather`, and `tables` sets them beside the paper's
numbers in quoted.csv. `figure_command` solves and draws the figures that `figures` defines.
"""
