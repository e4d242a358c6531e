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


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory, worker_id):
    """Compiling is most of the tests' time, so the workers of one run do it once between them."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture
def crp_effects():
    path = Path(__file__).parents[2] / "shared/data/energy/crp_lac_site_effects.csv"
    if not path.exists():
        pytest.skip("the measured CRP table is not in ../shared/data")
    return path
