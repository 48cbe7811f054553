"""This package computes known values of the catalogue's problems, with which results are compared.

No solver uses them. `constants` says when a stored number applies, `basket_prices` and `early_put`
price the basket options, and `min_lq_limit` solves the min/max linear-quadratic problem for
infinitely many particles.
"""
