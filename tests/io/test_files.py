import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import diffusionbc as dbc
import stochastic
from tests.oracles import paper

CLEAN = "mutation,effect,rate\nété,-1.25,0.001\nb,0.5,2e-2\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman")
        ),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").upper().encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace("-1", "\u22121").replace("\n", ",,\n,,\n").encode(),
        f"The effect and rate of each\n\n{CLEAN}# end\n".encode(),
    ],
)
def test_tables_as_people_save_them(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    table = dbc.read_effects(tmp_path / "t.csv")
    assert (table.effects.tolist(), table.rates.tolist()) == ([-1.25, 0.5], [0.001, 0.02])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("effect,rate\n", "no rows"),
        ("efect,rate\n1,2\n", "names the columns effect, rate"),
        ("effect,rate\n-1,0.1\n1,NA\n", "line 3: rate is 'NA'"),
        ("effect,rate\n-1,-0.1\n", "line 2: rate is -0.1"),
        ("effect,rate\n-1,5,0,1\n", "more cells"),
        ("effect,rate,Rate\n-1,1,2\n", "two columns"),
        ("effect;rate\n-1,250;2\n", "decimal or a number in thousands"),
        ("effect;rate\n-1,5;0.25\n", "must be a number"),
        (CLEAN + "Total,-0.75,0.021\n", "line 4: begins 'Total'"),
        (CLEAN + "#3,1,1\n", "total or a comment"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_bad_tables_are_explained(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(dbc.InputError, match=message):
        dbc.read_effects(tmp_path / "t.csv")


@given(st.sampled_from([b"", b"round,energy,count\n"]), st.text('019.,;e-\n\r"\0 é', max_size=40))
@pytest.mark.filterwarnings("ignore::diffusionbc.ValidityWarning")
def test_any_text_is_read_or_refused(tmp_path_factory, header, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(header + body.encode())
    try:
        assert np.isfinite(dbc.read_trajectory(path).mean).all()
    except dbc.InputError as error:
        assert "any.csv" in str(error)


@pytest.fixture(scope="module")
def simulated():
    return stochastic.simulate(paper(1e180), 40, key=jax.random.key(0), replicates=3)


def test_netcdf_returns_an_equal_trajectory(tmp_path, simulated):
    for k, result in enumerate([simulated, dbc.solve_boundary(dbc.Front(1, 1, 0), [1, 2])]):
        dbc.write_trajectory(result, tmp_path / f"{k}.nc", metadata={"seed": "0"})
        assert eqx.tree_equal(
            *jax.tree.map(np.asarray, (dbc.read_trajectory(tmp_path / f"{k}.nc"), result))
        )
    data = xr.load_dataset(tmp_path / "0.nc")
    assert (data["mean"].dims, data.attrs["seed"]) == (("replicate", "time"), "0")


def test_csv_keeps_the_histograms(tmp_path, simulated):
    dbc.write_trajectory(simulated, tmp_path / "h.csv")
    read, kept = dbc.read_trajectory(tmp_path / "h.csv"), np.asarray(simulated.histogram_time, int)
    np.testing.assert_allclose(read.mean, simulated.mean[:, kept], atol=1e-12)
    np.testing.assert_allclose(read.variance, simulated.variance[:, kept], atol=1e-12)
    np.testing.assert_array_equal(
        read.histogram_count[:, -1].max(axis=1), simulated.histogram_count[:, -1].max(axis=1)
    )
    assert read.population == pytest.approx(1e180)


def test_files_are_not_overwritten_unasked_and_damage_is_noticed(tmp_path, simulated):
    path = tmp_path / "r.nc"
    path.write_text("mine")
    with pytest.raises(dbc.InputError, match="overwrite=True"):
        dbc.write_trajectory(simulated, path)
    assert path.read_text() == "mine"
    dbc.write_trajectory(simulated, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]

    xr.load_dataset(path).assign_attrs(diffusionbc_format=99).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(dbc.InputError, match="newer"):
        dbc.read_trajectory(tmp_path / "new.nc")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(dbc.InputError, match="cut short"):
        dbc.read_trajectory(path)
