"""The manual's page of the paper's tables is the one that its script generates."""

import paper_tables

from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.reproduce.tables import quoted


def test_the_committed_page_is_the_generated_one() -> None:
    committed = paper_tables.PAGE.read_text("utf-8")
    assert committed == paper_tables.page(), "run python benchmarks/paper_tables.py"


def test_the_page_has_every_table_once() -> None:
    presets = sorted(table.preset for table in paper_tables.TABLES)
    assert presets == sorted(builtin_choices("experiment"))


def test_each_printed_cell_is_shown_with_the_figures_that_the_package_quotes() -> None:
    for table in paper_tables.TABLES:
        shown = paper_tables.figures(table.preset)
        for cell, printed in quoted(table.preset).items():
            wanted = dict(word.split("=") for word in cell.split())
            rows = shown[(shown[list(wanted)] == list(wanted.values())).all(axis="columns")]
            column = "error" if printed["error"] else "mean"
            assert set(rows[f"paper {column}"]) == {printed[column]}, (table.preset, cell)
