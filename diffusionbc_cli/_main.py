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


@app.command(sort_key=4)
def fit(files: list[Path], /, *, json: Json = False) -> None:
    """Fit α₀, γ, c₀ and the effective population to data from one protocol.

    Args:
        files: NetCDF results, or CSV with the columns round, energy, count and perhaps replicate.
    """
    from . import _commands

    _commands.fit(files, json)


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
