"""This package shows the progress and the results of one solve.

terminal.py    progress, warnings and the summary on a terminal or in a log
notebook.py    progress in a notebook, and the choice of a display for `solve`
tabular.py     tables for the terminal, and as CSV, Markdown or LaTeX
bulk.py        large arrays of numbers as CSV or JSON
figures/       the charts of a solution
plots.py       those charts in a run's folder, and in the overview of `Solution.plot`
canvas.py      the figure that a chart is drawn on, and its file
"""
