"""The manual's table of what solves what is the one that the solvers themselves give."""

import solver_table


def test_the_committed_table_is_the_generated_one():
    committed = solver_table.PAGE.read_text("utf-8")
    assert committed.count("**auto** |") == len(solver_table.EXAMPLES)
    assert committed == solver_table.page(), "run python benchmarks/solver_table.py"
