"""Fit the calibrated law's constants to the training sets, and judge it on the test sets.

Run it as `python -m scripts.speed_law_fit`, and copy the constants to `_calibrated.FITTED`.
"""

import json
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import diffusionbc as dbc
from diffusionbc.theory._calibrated import FITTED, Constants, predict
from diffusionbc.theory._population import calibrated_inputs

from .speed_law_data import FILE, protocol_of


def load(*sets: str) -> list[dict[str, Any]]:
    points = [point for point in json.loads(FILE.read_text()) if point["set"] in sets]
    return [point | {"inputs": calibrated_inputs(protocol_of(point))} for point in points]


def errors(points: list[dict[str, Any]], constants: Constants) -> np.ndarray:
    """For each point, the law's relative error in the speed and in D, each with its noise.

    The speed is c_N − c₀, or c_N itself in the sets of rare mutations.
    """
    rows = []
    for point in points:
        found = predict(point["inputs"], constants)
        scale = point["speed"] - (0 if "rare" in point["set"] else point["inputs"].front.c0)
        speed = (found.speed - point["speed"]) / scale, point["speed_error"] / abs(scale)
        spread = (
            found.diffusion / point["diffusion"] - 1,
            point["diffusion_error"] / point["diffusion"],
        )
        rows.append((*speed, *spread))
    return np.array(rows)


def fit_constants() -> Constants:
    points = load("train", "rare train")
    rare = np.array(["rare" in point["set"] for point in points])

    def residuals(values: np.ndarray) -> np.ndarray:
        speed, noise, spread, spread_noise = errors(points, Constants(*values)).T
        return np.r_[
            speed / np.hypot(noise, np.where(rare, 0.04, 0.005)),
            (np.log1p(spread) / np.hypot(spread_noise, 0.1))[~rare],
        ]

    first = np.ones(len(Constants._fields))
    return Constants(*least_squares(residuals, first).x.round(3).tolist())


def main() -> None:
    dbc.enable_x64()
    print(fit_constants(), "\n\nWith the constants in use:")
    for name in ("train", "test", "rare train", "rare test"):
        speed, noise, spread, spread_noise = errors(load(name), FITTED).T
        print(
            f"{name}: {len(speed)} points; speed rms {np.sqrt(np.mean(speed**2)):.1%}, worst "
            f"{abs(speed).max():.1%}, noise {noise.mean():.1%}"
        )
        if "rare" not in name:
            sharp = spread_noise < 0.1
            print(
                f"  D, at the {sharp.sum()} points known to 10%: worst "
                f"{abs(spread[sharp]).max():.0%}; all: worst {abs(spread).max():.0%}"
            )


if __name__ == "__main__":
    main()
