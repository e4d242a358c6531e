"""Numbers as people read them, and the tables that the terminal and the report share."""

import math
from typing import Any, NamedTuple

_FRONT = {"alpha0": "α₀", "gamma": "γ", "c0": "c₀"}
_PREDICTIONS = {
    "diffusion": "D",
    "drift": "v",
    "weak_selection_speed": "c₀, weak-selection series",
    "low_mutation_speed": "c₀, low-mutation limit",
    "boundary_shift": "boundary shift δ",
    "single_molecule_speed": "c₁, one molecule",
    "equilibrium_lower": "equilibrium threshold, lower bound",
    "equilibrium_upper": "equilibrium threshold, upper bound",
    "equilibrium_estimate": "equilibrium threshold, estimate",
    "approach_rate": "rate of approach, per round",
    "exponential_amplification": "K of an exactly exponential approach",
}
_OF_POPULATION = {
    "n_prime": "N′",
    "n_star": "N*",
    "speed": "speed",
    "front_diffusion": "front's diffusion constant",
    "paper_speed": "speed by the paper's law",
    "cutoff_speed": "speed by the 1/N cutoff",
    "critical_lead": "critical lead Δ",
    "takeover_time": "rounds to take over from Δ",
}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def size_name(size: Any) -> str:
    """A short name that no other size has."""
    size = float(size)
    mantissa, exponent = math.frexp(size)
    if mantissa == 0.5 and exponent > 10:
        return f"2^{exponent - 1}"
    texts = (f"{size:.{digits}g}" for digits in range(6, 18))
    return next(t for t in texts if float(t) == size).replace("e+0", "e").replace("e+", "e")


def number(value: float | None, digits: int = 6) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def estimate(one: dict[str, Any] | None) -> str:
    """The value to two digits of its error, or the interval where that is very uneven."""
    if one is None:
        return ""
    value, error, (low, high) = one["value"], one["error"], one["interval"]
    if error == math.inf:
        return "not identified"
    if error == 0:
        return number(value)
    if low > 0 and high - value > 2 * (value - low):
        return f"{value:.2g} (95%: {low:.2g} to {high:.2g})"
    places = 1 - math.floor(math.log10(error))
    if not 0 <= places <= 9:
        digits = places + math.ceil(math.log10(abs(value) + error))
        return f"{value:.{max(2, min(digits, 12))}g} ± {error:.2g}"
    return f"{value:.{places}f} ± {error:.{places}f}"


def grid_line(grid: dict[str, Any] | None) -> str | None:
    if grid is None or grid["exact"]:
        return None
    return (
        f"Energies are on a grid of spacing {grid['spacing']:g}, which changes c₀ by "
        f"{100 * grid['c0_error']:.2g}%, α₀ by {100 * grid['alpha0_error']:.2g}% and γ by "
        f"{100 * grid['gamma_error']:.2g}%."
    )


def _front_labels(summary: dict[str, Any]) -> dict[str, str]:
    return {
        name: label + " at the start" * summary["front_is_local"] for name, label in _FRONT.items()
    }


def regime_lines(summary: dict[str, Any]) -> list[str]:
    if "regime" not in summary:
        return []
    places: dict[str, list[str]] = {}
    for one in summary["populations"]:
        places.setdefault(one["regime"]["description"], []).append(size_name(one["population"]))
    lines = [f"Regime at N = {', '.join(sizes)}: {text}." for text, sizes in places.items()]
    return lines or [f"Regime: {summary['regime']['description']}."]


def theory_table(summary: dict[str, Any]) -> Table:
    rows = [
        [label, number(summary["front"][name])] for name, label in _front_labels(summary).items()
    ]
    rows += [[_PREDICTIONS[name], number(value)] for name, value in summary["predictions"].items()]
    for one in summary["populations"]:
        where = f"at N = {size_name(one['population'])}"
        rows += [
            [f"{label} {where}", number(one[name])]
            for name, label in _OF_POPULATION.items()
            if one.get(name) is not None
        ]
    return Table(["", "theory"], rows)


def jump_table(summary: dict[str, Any]) -> Table:
    rows = [
        [
            size_name(one["population"]),
            estimate(one["jumps"]["rate"]),
            number(one["jumps"]["mean_size"], 3),
        ]
        for one in summary["populations"]
        if one["jumps"]
    ]
    return Table(["N", "jumps above 1/α₀ per round", "mean size"], rows)


def _equilibrium_table(summary: dict[str, Any]) -> Table:
    rows = [
        [label, number(summary["front"][name]), ""]
        for name, label in _front_labels(summary).items()
    ]
    rows += [
        [_PREDICTIONS[name], number(value), ""] for name, value in summary["predictions"].items()
    ]
    rows.append(["final threshold, mean field", number(summary["mean_field_threshold"]), ""])
    for one in summary["populations"]:
        rows.append(
            [
                f"final threshold, N = {size_name(one['population'])}",
                "",
                number(one["final_threshold"]),
            ]
        )
    return Table(["", "theory", "simulated"], rows)


def solve_table(summary: dict[str, Any]) -> Table:
    names = ["time", "threshold", "mean", "variance"]
    columns = zip(*(summary[name] for name in names), strict=True)
    return Table(["round", *names[1:]], [[f"{value:.8g}" for value in row] for row in columns])


def simulate_table(summary: dict[str, Any]) -> Table:
    rows = [
        [size_name(one["population"]), estimate(one["simulated_speed"]), number(one["final_mean"])]
        for one in summary["populations"]
    ]
    return Table(["N", "speed", "final mean energy"], rows)


def fit_table(summary: dict[str, Any]) -> Table:
    labels, fit = (
        _FRONT | {"effective_population": "N*", "population_ratio": "N*/N"},
        summary["fit"],
    )
    rows = [
        [
            labels.get(name, name),
            estimate(one),
            "{:.5g} to {:.5g}".format(*one["interval"]) * (0 < one["error"] < math.inf),
        ]
        for name, one in fit.items()
        if isinstance(one, dict) and "interval" in one
    ]
    return Table(["", "fitted", "95% interval"], [*rows, ["misfit", number(fit["misfit"], 2), ""]])


def run_table(summary: dict[str, Any]) -> Table:
    if summary["front_is_local"]:
        return _equilibrium_table(summary)
    fit, populations = summary["fit"] or {}, summary["populations"]
    rows = [
        [label, number(summary["front"][name]), "", estimate(fit.get(name))]
        for name, label in _FRONT.items()
    ]
    if populations and populations[0]["n_star"]:
        ratio = populations[0]["n_star"] / populations[0]["population"]
        rows.append(["N*/N", number(ratio), "", estimate(fit.get("population_ratio"))])
    for one in populations:
        label = f"speed, N = {size_name(one['population'])}"
        rows.append(
            [
                label,
                number(one["speed"]),
                estimate(one["simulated_speed"]),
                number(one["fitted_speed"]),
            ]
        )
    return Table(["", "theory", "simulated", "fitted"], rows)
