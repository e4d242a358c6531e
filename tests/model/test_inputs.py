import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrate
import diffusionbc as dbc
import stochastic
from diffusionbc.model._trajectory import histogram_rounds
from tests.oracles import paper

STEP = dbc.TwoStep(0.27, 0.89)
UNIT = dbc.Front(1, 1, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dbc.Protocol(STEP, 0.2), "is 0.2, but must be above 1.\nIf .* amplification = 5"),
        (lambda: dbc.Protocol(STEP, 1), "above 1"),
        (lambda: dbc.Protocol(STEP, np.nan), "amplification is nan"),
        (lambda: dbc.Protocol(STEP, "2"), "real numbers"),
        (lambda: dbc.Protocol(STEP, [2, 3]), "jax.vmap"),
        (lambda: dbc.Protocol(STEP, 2, -1), "temperature is -1"),
        (lambda: dbc.Protocol(STEP, 2, population=0), "population is 0"),
        (lambda: dbc.Protocol(STEP, 2, population=2**2000), "below 1e308"),
        (lambda: dbc.Protocol(0.27, 2), "mutation model"),
        (lambda: dbc.TwoStep(-0.1, 1), "beneficial is -0.1"),
        (lambda: dbc.TwoStep(0.1, np.nan), "deleterious is nan"),
        (lambda: dbc.TwoStep(0.1, 1, 0), "step is 0"),
        (lambda: dbc.EffectTable([-1, 1], [0.1, -2]), r"rates\[1\] is -2"),
        (lambda: dbc.EffectTable([-1, 1], [0.1]), "pair up"),
        (lambda: dbc.EffectTable([], []), "non-empty"),
        (lambda: dbc.GaussianEffects(1, 0, 0), "sd is 0"),
        (lambda: dbc.Histogram([0, 1], [0, 0]), "largest count"),
        (lambda: dbc.Density([1, 2], 0), "function"),
        (lambda: dbc.Front(-1, 1, 0), "alpha0 is -1"),
        (lambda: dbc.front(STEP), "must be a diffusionbc.Protocol"),
        (lambda: dbc.front(dbc.Protocol(dbc.TwoStep(0, 1), 2)), "no beneficial mutation"),
        (lambda: dbc.front(dbc.Protocol(dbc.EffectTable([1, 2], [1, 1]), 2)), "no beneficial"),
        (lambda: dbc.front(eqx.tree_at(lambda p: p.amplification, paper(), 0.5)), "above 1"),
        (lambda: dbc.speed(paper(), law="other"), "one of"),
        (lambda: dbc.solve_boundary(paper(), [1]), r"diffusionbc.front\(protocol\)"),
        (lambda: dbc.solve_boundary(UNIT, [1, -1]), r"times\[1\] is -1"),
        (lambda: dbc.solve_boundary(UNIT, [1e14]), "must not pass"),
        (lambda: dbc.solve_ceiling(UNIT, [1], tol=0), "tol is 0"),
        (lambda: dbc.solve_ceiling(UNIT, [1], start=dbc.Density(np.sin, 0)), "0 or more"),
        (
            lambda: dbc.solve_ceiling(UNIT, [1], start=dbc.Density(np.zeros_like, 0)),
            "is 0 wherever",
        ),
        (lambda: dbc.iterate(paper(), 2.5), "rounds is 2.5"),
        (lambda: dbc.iterate(paper(), 5, start=np.inf), "start is inf"),
        (lambda: dbc.iterate(paper(), 5, histograms=[6]), "from 0 to 5"),
        (lambda: dbc.iterate(paper(), 5, start=dbc.Histogram([0, 1e9], [1, 1])), "stray energy"),
        (lambda: dbc.iterate(dbc.Protocol(dbc.EffectTable([-1, 1e9], [1, 1]), 2), 5), "lethal"),
        (lambda: stochastic.simulate(paper(), 5, key=jax.random.key(0)), "population is infinite"),
        (lambda: stochastic.simulate(paper(1e307), 5, key=jax.random.key(0)), "range of floats"),
        (lambda: stochastic.simulate(paper(10), 5, key=0), r"jax.random.key\(0\)"),
        (lambda: calibrate.fit([]), "at least one"),
        (lambda: calibrate.fit("run.nc"), "needs a Trajectory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dbc.InputError, match=message):
        call()


@pytest.mark.parametrize("values", [(0.27, 0.5), (-0.1, 2.0), (np.nan, 2.0), (0.0, 2.0)])
def test_bad_input_is_an_error_under_jit_too(values):
    speed = jax.jit(lambda b, k: dbc.front(dbc.Protocol(dbc.TwoStep(b, 0.89), k)).c0)
    with pytest.raises(Exception, match=r"invalid|no beneficial"):
        speed(*values).block_until_ready()


def test_import_changes_nothing_and_entry_points_name_enable_x64():
    program = """
import sys, jax, diffusionbc as dbc, stochastic, calibrate
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
assert not {"matplotlib", "pandas", "xarray"} & set(sys.modules)
p, f = dbc.Protocol(dbc.TwoStep(0.27, 0.89), 1.2, population=100), dbc.Front(1, 1, 0)
for call in (lambda: dbc.front(p), lambda: dbc.speed(p), lambda: dbc.iterate(p, 1),
             lambda: dbc.solve_boundary(f, [1]), lambda: dbc.solve_ceiling(f, [1]),
             lambda: stochastic.simulate(p, 1, key=jax.random.key(0)), lambda: calibrate.fit([])):
    try:
        call()
    except dbc.DiffusionBCError as error:
        print("enable_x64()" in str(error))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["True"] * 7, result.stderr


@given(st.integers(0, 10**6), st.integers(1, 50))
def test_histogram_rounds_are_distinct_and_reach_the_end(rounds, number):
    kept = histogram_rounds(rounds, number)
    assert len(set(kept)) == len(kept) == min(number, rounds + 1)
    assert kept[-1] == rounds
    assert kept[0] == 0 or number == 1
