"""Users' own tables."""

import equinox as eqx
import numpy as np
import openpyxl
import pytest

import diffusionbc as dbc

ROWS = [("round", "energy", "count"), (0, 1.5, 4), (3, 0.5, 1), (3, 1.5, 3), (10, -0.5, 1e180)]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


@pytest.fixture
def read(tmp_path):
    def call(data, function=dbc.read_trajectory, **options):
        (tmp_path / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        return function(tmp_path / "data", **options)

    return call


def test_histograms_with_uneven_rounds_and_huge_counts(read):
    result = read(CLEAN)
    assert (result.time.tolist(), result.mean.tolist()) == ([0, 3, 10], [1.5, 1.25, -0.5])
    assert result.histogram().count.max() == 1e180


@pytest.mark.parametrize(
    "data",
    [
        (
            "Résultats\r\r" + CLEAN.upper().replace(",", ";").replace(".", ",").replace("\n", "\r")
        ).encode("cp1252"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n").encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
    ],
)
def test_as_people_save_them(read, data):
    assert eqx.tree_equal(read(data), read(CLEAN))


def test_missing_values_are_left_out_and_reported(read):
    with pytest.warns(dbc.ValidityWarning, match="2 rows with a missing value, from line 6"):
        assert eqx.tree_equal(read(CLEAN + "3,NA,7\n5,1,\n"), read(CLEAN))


def test_workbooks(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in [("My run",), (), *ROWS]:
        sheet.append(row)
    book.save(tmp_path / "b.xlsx")
    assert eqx.tree_equal(dbc.read_trajectory(tmp_path / "b.xlsx"), read(CLEAN))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(dbc.InputError, match="several sheets"):
        dbc.read_trajectory(tmp_path / "b.xlsx")
    assert eqx.tree_equal(dbc.read_trajectory(tmp_path / "b.xlsx", sheet="data"), read(CLEAN))


def test_one_molecule_a_row_of_a_trait_where_higher_is_better(read):
    text = "Cycle,Binding\n1,2\n1,2\n1,5\n2,7\n"
    result = read(
        text, columns={"round": "Cycle", "energy": "binding"}, higher_is_better=True, population=1e9
    )
    assert (result.mean.tolist(), result.variance.tolist(), result.population) == (
        [-3, -7],
        [2, 0],
        1e9,
    )


def test_summaries_can_be_saved_again(read, tmp_path):
    result = read("round,mean,sd,replicate\n2,1,3,a\n0,5,2,a\n0,6,1,b\n2,0,1,b\n")
    assert (result.mean.tolist(), result.variance.tolist()) == ([[5, 1], [6, 0]], [[4, 9], [1, 1]])
    assert result.threshold is None
    for name in ("r.nc", "r.csv"):
        dbc.write_trajectory(result, tmp_path / name, table="trace")
        np.testing.assert_array_equal(
            dbc.read_trajectory(tmp_path / name).variance, result.variance
        )


def test_replicates_with_different_rounds(read):
    text = "round,energy,count,replicate\n0,1,5,a\n1,1,5,a\n0,1,5,b\n"
    assert [one.mean.shape for one in read(text, dbc.read_trajectories)] == [(1, 2), (1, 1)]
    with pytest.raises(dbc.InputError, match="round 1 and some do not"):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("round,ddg\n1,2\n", {}, "energy=ddG"),
        ("round,energy,reads\n1,2,30\n", {}, "count=reads"),
        ("round,mean\n1,2\n1,3\n", {}, "line 3: repeats a round"),
        ("round,energy\n1,NA\n", {}, "every row"),
        (CLEAN, {"columns": {"time": "round"}}, "keys must be"),
        (CLEAN, {"columns": {"count": "n"}}, "columns round, n"),
    ],
)
def test_what_is_unclear_is_named(read, text, options, message):
    with pytest.raises(dbc.InputError, match=message):
        read(text, **options)
