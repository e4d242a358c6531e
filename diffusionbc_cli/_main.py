"""The commands' arguments and help. Nothing heavy is imported here, so that `--help` is quick."""

import importlib.metadata
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

app = App(
    name="diffusionbc",
    help="""Evolution by competitive selection: amplify by K, mutate, keep the best 1/K.

Describe a protocol in a TOML file, or with flags. Lower energy is better. For example:

    diffusionbc run examples/kloster.toml --out results/
    diffusionbc theory --beneficial 0.27 --deleterious 0.89 -K 1.2 -N 2^600
""",
    version=lambda: importlib.metadata.version("diffusionbc"),
    default_parameter=Parameter(negative=()),
)


@Parameter(name="*", group="Protocol (these override the file)")
@dataclass(kw_only=True)
class ProtocolFlags:
    beneficial: float | None = None
    """Beneficial mutations per molecule per round, in the two-step model."""
    deleterious: float | None = None
    """Deleterious mutations per molecule per round, in the two-step model."""
    effects: Path | None = None
    """A table of mutations, with the columns effect and rate."""
    amplification: Annotated[float | None, Parameter(alias="-K")] = None
    """K: each round keeps the best 1/K."""
    temperature: Annotated[float | None, Parameter(alias="-T")] = None
    """1/β, in units of energy; 0 is perfect selection."""
    population: Annotated[list[str] | None, Parameter(alias="-N", consume_multiple=True)] = None
    """One or more sizes, such as 1000, 1e12 or 2^600."""


@Parameter(name="*", group="Run (these override the file)")
@dataclass(kw_only=True)
class RunFlags:
    rounds: str | None = None
    """How many rounds, such as 2000 or 1e5."""
    replicates: str | None = None
    """Independent simulations of each population."""
    seed: int | None = None
    """The same seed gives the same result."""


@Parameter(name="*", group="Output")
@dataclass(kw_only=True)
class OutputFlags:
    out: Path | None = None
    """The folder for the results. Without it, they are only printed."""
    overwrite: bool = False
    """Replace results that are in that folder already."""
    json: bool = False
    """Print JSON in place of the table."""


Experiment = Annotated[Path | None, Parameter(help="An experiment file (TOML).")]
Json = Annotated[bool, Parameter(help="Print JSON in place of the table.")]


@app.command(sort_key=0)
def run(
    experiment: Experiment = None,
    /,
    *,
    protocol: ProtocolFlags | None = None,
    settings: RunFlags | None = None,
    output: OutputFlags | None = None,
) -> None:
    """Theory, PDE solution, simulation and fit side by side, with data files and report.html."""
    from . import _commands, _run

    _run.run(_commands.load(experiment, protocol, settings), **vars(output or OutputFlags()))


@app.command(sort_key=1)
def theory(
    experiment: Experiment = None, /, *, protocol: ProtocolFlags | None = None, json: Json = False
) -> None:
    """The front (α₀, γ, c₀), the regime, and each population's speed or the equilibrium."""
    from . import _commands

    _commands.theory(_commands.load(experiment, protocol), json)


@app.command(sort_key=2)
def solve(
    experiment: Experiment = None,
    /,
    *,
    method: Literal["boundary", "ceiling", "iterate", "jumps", "thermal"] = "boundary",
    rounds: str | None = None,
    tol: float | None = None,
    protocol: ProtocolFlags | None = None,
    output: OutputFlags | None = None,
) -> None:
    """The course of an infinite population.

    Args:
        method: The diffusion equation in either form, exact rounds, the jump equation, or the
            fixed-fitness equation, which alone uses the population (the first, if several).
        rounds: How many rounds, such as 2000 or 1e8.
        tol: The error allowed in α₀μ: by default 1e-6 for boundary, and 1e-4 for ceiling.
    """
    from . import _commands

    loaded = _commands.load(experiment, protocol, RunFlags(rounds=rounds))
    _commands.solve(loaded, method, tol, **vars(output or OutputFlags()))


@app.command(sort_key=3)
def simulate(
    experiment: Experiment = None,
    /,
    *,
    protocol: ProtocolFlags | None = None,
    settings: RunFlags | None = None,
    output: OutputFlags | None = None,
) -> None:
    """Simulate each finite population, and measure its speed."""
    from . import _commands

    loaded = _commands.load(experiment, protocol, settings)
    _commands.simulate(loaded, **vars(output or OutputFlags()))


@Parameter(name="*", group="Reading a table")
@dataclass(kw_only=True)
class TableFlags:
    column: list[str] | None = None
    """Your name for a column, such as round=Cycle or energy=ddG. Repeat it for each."""
    higher_is_better: bool = False
    """The trait improves upwards; energies are minus it."""
    population: Annotated[str | None, Parameter(alias="-N")] = None
    """The real population, if the counts are only a sample of it."""
    sheet: str | None = None
    """The workbook's sheet."""


@app.command(sort_key=4)
def fit(
    files: list[Path],
    /,
    *,
    fix: list[str] | None = None,
    law: Literal["kloster", "bdmm", "cutoff"] = "kloster",
    protocol: Path | None = None,
    vary: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    table: TableFlags | None = None,
    json: Json = False,
) -> None:
    """Fit α₀, γ, c₀ and the effective population to data; or a protocol's own fields.

    Args:
        files: NetCDF results of one protocol, or CSV, TSV or xlsx with a column round and: energy
            and count; or energy alone, one molecule a row; or mean.
        fix: A value to hold, such as gamma=0.49. Repeat it for each.
        law: The speed law that defines N*.
        protocol: An experiment file. Its fields named by --vary are fitted to the counts, which
            suits a short experiment.
        vary: Fields of that protocol, such as beneficial deleterious temperature.
    """
    from . import _studies

    data = _studies.Data(files, **vars(table or TableFlags()))
    _studies.fit(data, fix or [], law, protocol, vary or [], json)


@app.command(sort_key=5)
def sensitivity(
    experiment: Experiment = None,
    /,
    *,
    outcome: Literal["c0", "speed", "energy", "rounds", "equilibrium"] = "c0",
    rounds: str | None = None,
    target: float | None = None,
    grid: list[str] | None = None,
    protocol: ProtocolFlags | None = None,
    output: OutputFlags | None = None,
) -> None:
    """Derivatives and elasticities of an outcome, for every number in the protocol.

    Args:
        outcome: The mean-field speed; that of the first population; the mean energy after --rounds;
            the rounds that it takes to reach --target; or the equilibrium.
        rounds: How many rounds to run, for energy and rounds.
        target: The mean energy to reach.
        grid: Values of a field, such as amplification=2,4,8. Repeat it for more axes.
    """
    from . import _commands, _studies

    loaded = _commands.load(experiment, protocol, RunFlags(rounds=rounds))
    _studies.sensitivity(loaded, outcome, target, grid or [], **vars(output or OutputFlags()))


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, result_action="return_value")
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        sys.exit("Out of memory. Ask for fewer rounds or replicates, or set run.every.")
    except Exception as error:
        from diffusionbc import DiffusionBCError

        if not isinstance(error, DiffusionBCError):
            raise
        sys.exit(str(error))
