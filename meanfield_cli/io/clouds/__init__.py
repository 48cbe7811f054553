"""This package reads a user's text table of particles, called a clouds file.

A cloud is one joint state of the N particles. The files come from spreadsheets, pandas or R, so
their separator, decimal mark, headings and layout are all inferred. A file that can be read in two
ways is refused, with advice on how to make it unambiguous. docs/solutions.md describes the layouts.

    reader.py   the entry points, which return clouds or samples of an initial law
    table.py    the separator, the header and the rows of the text
    columns.py  the role of each column: a coordinate, the cloud's label, an index or a remark
    numbers.py  numbers with decimal commas or points, and with thousands marks
"""
