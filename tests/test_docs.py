import re
from pathlib import Path

import pytest

import calibrate
import diffusionbc as dbc
import stochastic
from diffusionbc_cli._experiment import load

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_example():
    (example,) = blocks("README.md", "python")
    names = {}
    exec(example, names)
    assert len(example.splitlines()) <= 10
    assert names["fit"].alpha0.value == pytest.approx(0.601, rel=0.01)
    assert names["fit"].gamma.value == pytest.approx(0.490, rel=0.01)


def test_the_interface_page(capsys):
    for example in blocks("docs/api.md", "python") + blocks("docs/fitting.md", "python"):
        exec(example, {})
    assert "-133.13" in capsys.readouterr().out
    page = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for module in (dbc, dbc.plot, stochastic, calibrate):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_experiment_file_shows_the_defaults(tmp_path):
    (tmp_path / "e.toml").write_text(blocks("docs/experiments.md", "toml")[0])
    run = load(tmp_path / "e.toml", {}).run
    assert run.model_dump() == type(run)().model_dump()


def test_every_test_that_the_docs_name_exists():
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    named = re.findall(
        r"`(test_\w+)`", "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    )
    assert named
    assert [name for name in named if f"def {name}(" not in source] == []
