"""Test the reading of clouds and distributions from files, in many layouts and number formats."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli import InputError
from meanfield_cli.io.clouds import reader as clouds_file
from meanfield_cli.problems.hjb import HJB

CLOUDS = [[0.5, -1.25, 2.0], [0.125, 3.5, -0.75]]


def read(folder, content, d=1, N=3, **options):
    path = folder / "clouds.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [
        cloud.squeeze(-1).tolist() if d == 1 else cloud.tolist()
        for cloud in clouds_file.read_clouds(path, d, N, **options)
    ]


@given(
    values=st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=5),
    marks=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp437"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    extras=st.sets(st.sampled_from(["title", "header", "index", "trailing"])),
)
def test_any_way_of_saving_gives_the_same_numbers(
    tmp_path_factory, values, marks, encoding, newline, extras
):
    rows = [[f"{value:.17e}".replace(".", marks[1]) for value in row] for row in values]
    if "index" in extras:
        rows = [[str(n), *row] for n, row in enumerate(rows)]
    if "header" in extras:
        rows.insert(0, [""] * ("index" in extras) + ["x1", "x2", "\u00e9"])
    lines = ["Donn\u00e9es"] * ("title" in extras) + [
        marks[0].join(row + [""] * ("trailing" in extras)) for row in rows
    ]
    assert read(tmp_path_factory.mktemp("csv"), newline.join(lines).encode(encoding)) == values


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n0.5,-1.25,2.0\n0.125,3.5,-0.75",
        ",0,1,2\n0,0.5,-1.25,2.0\n1,0.125,3.5,-0.75",
        '"V1","V2","V3"\n"1",0.5,-1.25,2\n"2",0.125,3.5,-0.75',
        "name,a,b,c\nfirst,0.5,-1.25,2\nsecond,0.125,3.5,-0.75",
        "Export, 2024,,\n,,\n0.5,-1.25,2\n0.125,3.5,-0.75",
        '"0,5","-1,25",2\n"0,125","3,5","-0,75"',
        "sep=;\n0,5;\u22121,25;2\n0,125;3,5;-0,75",
        "# numpy\n5e-1 -1.25  2\n.125 3.5 -0.75\n",
        "cloud,x\na,0.5\na,-1.25\nb,0.125\na,2\nb,3.5\nb,-0.75",
        "cloud_id,x\n1,0.5\n1,-1.25\n1,2\n2,0.125\n2,3.5\n2,-0.75",
        "Monte,x\n1,0.5\n1,-1.25\n1,2\n2,0.125\n2,3.5\n2,-0.75",
        'x1,x2,x3,Why\n0.5,-1.25,2,"first; checked, twice"\n0.125,3.5,-0.75,',
        "date;a;b;c;note\n2024-01-31;0,5;-1,25;2;12\n2024-02-29;0,125;3,5;-0,75;late",
        '"V1" "V2" "V3"\n"1" 0.5 -1.25 2\n"2" 0.125 3.5 -0.75',
        '"";"V1";"V2";"V3"\n"1";0,5;-1,25;2\n"2";0,125;3,5;-0,75',
        "   5.0000000e-01  -1.2500000e+00   2.0000000e+00\n   1.25e-01   3.5e+00  -7.5e-01\n",
        "0,1,2,why\n0.5,-1.25,2,early\n0.125,3.5,-0.75,late",
        "Var1|Var2|Var3\n0.5|-1.25|2\n0.125|3.5|-0.75",
        "1.0,0.5\n1.0,-1.25\n1.0,2\n2.0,0.125\n2.0,3.5\n2.0,-0.75",
        "cloud,x,\n1,0.5,\n1,-1.25,\n1,2,\n2,0.125,\n2,3.5,\n2,-0.75,",
        "x,Particle,Path No.\n0.5,0,7\n0.125,0,8\n-1.25,1,7\n3.5,1,8\n2,2,7\n-0.75,2,8",
        ",cloud,x\n0,1,0.5\n1,1,-1.25\n2,1,2\n0,2,0.125\n1,2,3.5\n2,2,-0.75",
        ",,0.5, -1.25, 2\n,,0.125, 3.5, -0.75",
    ],
)
def test_layouts(tmp_path, text):
    assert read(tmp_path, text) == CLOUDS


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n2",
        "x\n0,5\n-1,25\n2,0",
        "0,5\n-1,25\n2",
        '"0,5"\n"-1,25"\n"2,0"',
        "Export, 2024\n\nx\n0,5\n-1,25\n2,0",
        "0\n0.5\n-1.25\n2",
        ",x\n0,0.5\n1,-1.25\n2,2",
    ],
)
def test_a_single_column_is_one_cloud(tmp_path, text):
    assert read(tmp_path, text) == CLOUDS[:1]


@pytest.mark.parametrize(
    "text",
    [
        'x\n"1,234.5"\n"2,345.5"\n"7,100.25"',
        "1.234,5;2.345,5;7.100,25",
        "x\n1\u00a0234,5\n2\u00a0345,5\n7\u00a0100,25".encode("cp1252"),
        "x\n1 234.5\n2 345.5\n7 100.25",
        "x\n1\u00a0234,5\n2\u00a0345,5\n7\u00a0100,25",
        "cloud,x\n1,1 234.5\n1,2 345.5\n1,7 100.25",
        "1 234.5,2 345.5,7 100.25",
    ],
)
def test_thousands_marks_beside_a_decimal_mark(tmp_path, text):
    assert read(tmp_path, text) == [[1234.5, 2345.5, 7100.25]]


@given(
    order=st.permutations(range(4)),
    label=st.sampled_from(["cloud", "Cloud ID", "cloud_id", "path", "scenario", "ensemble"]),
    axes=st.sampled_from([("x", "y"), ("X1", "X2"), ("x_9", "x_10"), ("pos x (m)", "pos y (m)")]),
    ending=st.sampled_from(["", ","]),
)
def test_the_columns_of_a_long_file_may_stand_in_any_order(
    tmp_path_factory, order, label, axes, ending
):
    rows = [(c, i, c + i / 4, -0.5 - i) for c in (1, 2) for i in range(3)]
    lines = [
        ",".join(str(row[n]) for n in order) + ending for row in [(label, "particle", *axes), *rows]
    ]
    found = read(tmp_path_factory.mktemp("csv"), "\n".join(lines), d=2)
    assert found == [[list(row[2:]) for row in rows[n : n + 3]] for n in (0, 3)]


def test_two_coordinates(tmp_path):
    assert read(tmp_path, "x,Cloud,y\n1,7,2\n3,7,4\n5,8,6", d=2) == [[[1, 2], [3, 4]], [[5, 6]]]
    with pytest.raises(InputError, match="needs a `cloud` column"):
        read(tmp_path, "5,2,3\n4,5,6", d=2)
    with pytest.raises(InputError, match="2 of coordinates, not 1"):
        read(tmp_path, "cloud,x\n1,0.5\n1,1.5", d=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,,2\n1.5,2,3", "row 1, column 2 is empty"),
        ("0.5,1,2\n1.5,2", "row 2, column 3 is empty"),
        ("a,b,c\n\n0.5,1,2\n1.5,oops,3", "row 4, column 2 holds 'oops'"),
        ("oops,1,2\n1.5,2,3", "row 1, column 1 holds 'oops'"),
        ("NaN\n1.5\n2.5", "row 1, column 1 holds 'NaN'"),
        ("0.5\n#N/A\n2.5", "row 2, column 1 holds '#N/A'"),
        ('x\n0.5\n""\n2.5', "row 3, column 1 is empty"),
        ("x\noops\n1.5\n2.5", "row 2 is a damaged number"),
        ("0.5,1.5,", "row 1, column 3 is empty"),
        ("0.5,1e999,2", "row 1, column 2 holds '1e999'"),
        ("0.5,1,2\n1.5,2,3,4\n1.5,2,3", "Expected 3 fields in line 2, saw 4"),
        ("1,5\n2,25\n3,5", "either one number"),
        ("1,234\t2,345\t7", "decimal mark or a thousands mark"),
        ("950\n1,234\n2,500", "'1,234' may have a decimal mark or a thousands mark"),
        ("x\n950\n1.234\n2.500", "'1.234' may have a decimal mark or a thousands mark"),
        ("950;1,234;2,500", "decimal mark or a thousands mark"),
        ('x\n950\n"1,234"\n"2,500"', "decimal mark or a thousands mark"),
        ("x\n" + "950\n" * 200 + "1,234", "decimal mark or a thousands mark"),
        ("0\n0.5\n1.5\n2.5\n3.5", "may number the columns"),
        ("id,x\n1,0.5\n1,0.75\n2,0.25\n2,1.5", "head it `cloud`"),
        ("cloud,x\n1,0.5\n,0.75", "row 3 names no cloud"),
        ("x,mass,control\n0.5,0.25,1.5\n1.5,0.75,2.5", "'mass' is no coordinate"),
        ("0,5;1.5;2", "mixes decimal commas"),
        ("1,0.5,0.25,3,4\n2,0.5,0.75,3,4", "may be an index"),
        ("1 234,5\n2 345,6\n3 456,7\n7 100,2", "either one number"),
        ("1,0.5\n1,0.75\n2,0.25\n2,1.5", "head it `cloud`"),
        ("particle,x\n0,0.5\n1,0.75\n0,0.25\n1,1.5", "which cloud"),
        ("cloud,x\n1,0.5\n1,0.75\nTotal,1.25", "is no particle"),
        ("x\n" + "1.5\n" * 200 + "1 234.5\n0 234.5", "row 203, column 1 holds '0 234.5'"),
        ("x\n" + "1\n" * 200 + "1.5\n2,5", "mixes decimal commas"),
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_damage_and_ambiguity_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert read(tmp_path, "1,5\n2,25", decimal=",") == [[1.5, 2.25]]
    assert read(tmp_path, "3,5\n2,25", N=2, decimal=".") == [[3, 5], [2, 25]]
    assert read(tmp_path, "950\n1,234\n2,500", decimal=".") == [[950, 1234, 2500]]


def test_a_decimal_comma_is_found_far_down_the_file(tmp_path):
    assert read(tmp_path, "x\n" + "0\n" * 300 + "0,5\n1,234") == [[0] * 300 + [0.5, 1.234]]


@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_a_laws_table_is_sampled_by_its_masses(tmp_path, options):
    law = pd.DataFrame({"t": 1.0, "x": [-1.5, 2.5], "mass": [0.25, 0.75], "control": [9.5, 7.5]})
    law.to_csv(tmp_path / "law.csv", **options)
    for samples in (clouds_file.read_samples(tmp_path / "law.csv", 1), HJB(initial=law).initial):
        assert set(samples.flat) == {-1.5, 2.5} and samples.mean() == 1.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,mass\n0,0.5,1\n1,1.5,1", "several times"),
        ("x,mass\n0.5,-1\n1.5,2", "must not be negative"),
        ("wealth,mass,control\n0.5,0.5,1.5\n1.5,0.5,2.5", "must have the model's names"),
    ],
)
def test_a_law_that_cannot_be_used_is_refused(tmp_path, text, message):
    (tmp_path / "law.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        clouds_file.read_samples(tmp_path / "law.csv", 1)


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(clouds_file, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, "0.5\n" * 5)


@given(st.text('0123456789.,;-e \t\n"x#', max_size=30) | st.binary(max_size=30))
def test_any_file_gives_finite_numbers_or_a_message(tmp_path_factory, content):
    try:
        assert all(
            np.isfinite(cloud).all() for cloud in read(tmp_path_factory.mktemp("csv"), content)
        )
    except InputError as error:
        assert "clouds.csv" in str(error)
