from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import diffusionbc as dbc

dbc.enable_x64()
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def crp_effects():
    path = Path(__file__).parents[2] / "shared/data/energy/crp_lac_site_effects.csv"
    if not path.exists():
        pytest.skip("the measured CRP table is not in ../shared/data")
    return path
