"""Simulate the speeds that the calibrated law is fitted to and judged on, in about 15 minutes.

`speed_law_fit.py` reads the result. Points already in the file are kept.
"""

import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import diffusionbc as dbc
import stochastic

FILE = Path(__file__).with_name("speed_law_data.json")
SMALL, LARGE = [1e3, 1e5, 1e9], [1e3, 1e5, 1e9, 1e16, 2.0**100]
# Each row: effects, rates, K, temperature, mutation's timing, populations.
SETS: dict[str, list[tuple]] = {
    "train": [
        ([-1, 1], [1.0, 1.5], 1.1, 0, "after", SMALL[:2]),
        ([-1, 1], [0.05, 0.0], 1.2, 0, "after", SMALL),
        ([-1, 1], [0.02, 0.6], 1.4, 0, "after", SMALL[:2]),
        ([-1, 1], [0.2, 0.2], 2, 0, "after", LARGE),
        ([-1, 1], [0.1, 2.0], 4, 0, "after", SMALL),
        ([-1, 1], [2.0, 6.0], 3, 0, "after", SMALL),
        ([-1, 1], [0.5, 0.0], 20, 0, "after", LARGE),
        ([-1, 1], [2.0, 3.0], 100, 0, "after", SMALL),
        ([-1, 1], [1.5, 1.0], 1e4, 0, "after", LARGE),
        ([-1, 3], [0.4, 0.5], 2, 0, "after", SMALL),
        ([-2, -1, 1], [0.03, 0.3, 1.0], 2, 0, "after", SMALL),
        ([-1, 1], [0.2, 0.2], 2, 0, "during", SMALL[:2]),
        ([-1, 1], [0.5, 0.0], 20, 0, "during", SMALL[:2]),
        ([-1, 1], [2.0, 3.0], 100, 0, "during", SMALL[:2]),
        ([-1, 1], [0.2, 0.2], 2, 0.7, "after", SMALL),
        ([-1, 1], [0.1, 2.0], 4, 1.0, "after", SMALL),
        ([-1, 1], [2.0, 6.0], 3, 2.0, "after", SMALL),
        ([-1, 1], [0.5, 0.0], 20, 0.5, "after", SMALL),
    ],
    "test": [
        ([-1, 1], [0.27, 0.89], 1.2, 0, "after", [1e3, 2.0**20]),
        ([-1, 1], [0.27, 0.89], 8, 0, "after", [1e3, 1e7, 1e20, 2.0**100]),
        ([-1, 1], [0.08, 0.5], 1.8, 0, "after", [3e3, 1e12]),
        ([-1, 1], [4.0, 4.0], 10, 0, "after", [1e4, 1e12]),
        ([-3, -1, 2, 5], [0.02, 0.2, 0.6, 0.3], 2.5, 0, "after", [1e3, 1e6, 1e12]),
        ([-1, 1], [0.27, 0.89], 2, 1.0, "after", [1e3, 1e6, 1e12]),
        ([-2, 1], [0.3, 1.0], 5, 1.0, "after", [1e4, 1e10]),
        ([-1, 1], [0.27, 0.89], 8, 0, "during", [1e4]),
    ],
    "rare train": [
        ([-1, 1], [1e-3, 1e-2], 2, 0, "after", [1e1, 1e2, 1e3, 1e4, 1e6]),
        ([-1, 1], [1e-6, 0.0], 1.2, 0, "after", [1e4, 1e5, 1e6, 1e7, 1e9, 1e14]),
        ([-1, 1], [1e-8, 0.3], 10, 0, "after", [1e5, 1e6, 1e7, 1e8, 1e10, 1e14]),
        ([-1, 1], [1e-5, 1e-3], 1000, 0, "after", [1e1, 1e2, 1e3, 1e5, 1e9]),
        ([-1, 1], [0.01, 0.05], 2, 0, "after", [3, 10, 30, 100, 1e3, 1e4]),
        ([-1, 1], [2e-3, 0.0], 1.15, 0, "after", [10, 100, 300, 1e3, 1e4]),
        ([-1, 1], [5e-3, 0.2], 6, 0, "after", [3, 10, 30, 100, 1e3]),
        ([-2, -1, 3], [1e-7, 1e-6, 0.01], 4, 0, "after", [1e4, 1e5, 1e6, 1e7, 1e10]),
    ],
    "rare test": [
        ([-1, 1], [1e-8, 1e-6], 2, 0, "after", [1e5, 1e6, 1e7, 1e8, 1e9, 1e12]),
        ([-1, 1], [1e-4, 0.1], 1.5, 0, "after", [1e2, 1e3, 1e4, 1e5, 1e7]),
        ([-1, 1], [3e-10, 1e-4], 40, 0, "after", [1e7, 1e8, 1e9, 1e11, 1e16]),
        ([-1, 1], [4e-3, 0.03], 1.6, 0, "after", [10, 40, 200, 1e3, 1e5]),
        ([-3, -2, -1, 2], [2e-6, 5e-6, 2e-5, 0.02], 2.5, 0, "after", [1e3, 1e4, 1e5, 1e6, 1e8]),
    ],
}


def protocol_of(point: dict[str, Any]) -> dbc.Protocol:
    mutation = dbc.EffectTable(point["effects"], point["rates"])
    settings = point["amplification"], point["temperature"], point["population"]
    return dbc.Protocol(mutation, *settings, mutation_timing=point["timing"])


def measure(protocol: dbc.Protocol, rare: bool, seed: int) -> dict[str, float]:
    """Over periods that outlast the pulse's memory: c_N − c₀ to 1%, or c_N to 2% if rare."""
    front = dbc.front(protocol)
    length = np.log(protocol.population) + 6 + 2 * front.alpha0 * np.sqrt(front.gamma)
    period = max(length**2 / (front.gamma * front.alpha0**2), 50)
    periods = max(9000 / length, 100)
    if rare:
        supply = protocol.population * protocol.amplification * np.sum(protocol.mutation.rates[:-1])
        period, periods = (
            10 * (1 / supply + length / np.log(protocol.amplification)),
            40 + 200 / (1 + 20 * supply),
        )
    period, periods = int(period), int(periods / 2) + 1
    run = stochastic.simulate(
        protocol,
        period * (periods + 1),
        key=jax.random.key(seed),
        replicates=2,
        every=period,
        histograms=0,
    )
    steps = np.diff(run.mean[:, 1:]).ravel()
    deviation = (steps - steps.mean()) ** 2
    return {
        "speed": steps.mean() / period,
        "speed_error": steps.std(ddof=1) / period / np.sqrt(steps.size),
        "diffusion": steps.var(ddof=1) / period / 2,
        "diffusion_error": deviation.std() / period / 2 / np.sqrt(steps.size),
    }


def main(names: list[str]) -> None:
    dbc.enable_x64()
    points = json.loads(FILE.read_text()) if FILE.exists() else []
    for name in names or SETS:
        for *fields, sizes in SETS[name]:
            for size in sizes:
                keys = (
                    "effects",
                    "rates",
                    "amplification",
                    "temperature",
                    "timing",
                    "population",
                    "set",
                )
                point = dict(zip(keys, (*fields, size, name), strict=True))
                if not any(point.items() <= old.items() for old in points):
                    found = measure(protocol_of(point), "rare" in name, len(points))
                    points.append(
                        point | {key: float(f"{value:.8g}") for key, value in found.items()}
                    )
                    FILE.write_text("[\n" + ",\n".join(map(json.dumps, points)) + "\n]\n")


if __name__ == "__main__":
    main(sys.argv[1:])
