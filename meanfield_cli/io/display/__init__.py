"""This package shows the progress and the results of one solve.

terminal.py    progress, warnings and the summary on a terminal or in a log
notebook.py    progress in a notebook, and the choice of a display for `solve`
tabular.py     tables for the terminal, and as CSV, Markdown or LaTeX
plots.py       the pictures in a run's folder, and the overview of `Solution.plot`
grid_plots.py  those pictures for a solution on a grid
exercise.py    the picture of a stopping rule
charts.py      single charts of the policy, the law or a mean, with their data
canvas.py      the figure that a chart is drawn on, and its file
"""
