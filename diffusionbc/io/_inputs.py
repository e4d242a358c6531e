"""Mutation tables and starting populations from files."""

from ..model._mutation import EffectTable
from ..model._start import Histogram
from ._files import PathLike
from ._table import read_table


def read_effects(path: PathLike) -> EffectTable:
    """Read the columns `effect` (negative is beneficial), `rate` (per round) and any `mutation`."""
    table = read_table(path, ("effect", "rate"), ("mutation",))
    effect, rate = table.numbers(("effect", "rate"))
    table.require("rate", rate >= 0, "0 or more")
    return EffectTable(effect, rate, names=table.cells.get("mutation"))


def read_histogram(path: PathLike) -> Histogram:
    """Read a starting population from a table with the columns `energy` and `count`."""
    table = read_table(path, ("energy", "count"), ("round", "replicate"))
    for name in table.cells.keys() & {"round", "replicate"}:
        cells = table.cells[name]
        if len(set(cells)) > 1:
            row = next(k for k, cell in enumerate(cells) if cell != cells[0])
            raise table.fail(
                row, f"a second {name} begins, but a start is one histogram. Keep one."
            )
    energy, count = table.numbers(("energy", "count"))
    table.require("count", count >= 0, "0 or more")
    return Histogram(energy, count)
