"""Time `simulate` beside the Numba baseline, in turns, on the same cores."""

import argparse
import os
import runpy
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax

import diffusionbc as dbc
import stochastic

from . import numba_baseline

ROUNDS, TURNS = 10_000, 5
# log₂ N, replicates, threads
CASES = [(20, 1, 1), (20, 32, 2), (200, 1, 1), (200, 4, 2), (600, 1, 1)]


def seconds(work: Callable[[], object]) -> float:
    begin = time.perf_counter()
    work()
    return time.perf_counter() - begin


def compare(baseline: Callable, power: int, replicates: int, threads: int) -> str:
    protocol = dbc.Protocol(dbc.TwoStep(0.27, 0.89), 1.2, population=2.0**power)

    def ours(rounds: int = ROUNDS) -> None:
        key = jax.random.key(0)
        stochastic.simulate(protocol, rounds, key=key, replicates=replicates, threads=threads)

    def theirs(rounds: int = ROUNDS) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(
                pool.map(
                    lambda seed: baseline(2.0**power, 1.2, 0.27, 0.89, rounds, seed),
                    range(replicates),
                )
            )

    first = seconds(lambda: ours(10))
    theirs(10)
    pairs = [(seconds(ours), seconds(theirs)) for _ in range(TURNS)]
    ratios = sorted(slow / fast for fast, slow in pairs)
    fast, slow = (
        1e6 * statistics.median(t) / ROUNDS / replicates for t in zip(*pairs, strict=True)
    )
    ratio = f"{statistics.median(ratios):.1f} ({ratios[0]:.1f}–{ratios[-1]:.1f})"
    cells = f"2^{power}", replicates, threads, f"{fast:.1f}", f"{slow:.1f}", ratio, f"{first:.1f}"
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", help="a script whose simulate() replaces the built-in one")
    path = parser.parse_args().baseline
    baseline = runpy.run_path(path)["simulate"] if path else numba_baseline.simulate
    dbc.enable_x64()
    print(f"{os.cpu_count()} cores, JAX {jax.__version__}, {ROUNDS} rounds, {TURNS} turns each\n")
    print("| N | replicates | threads | ours, µs | Numba, µs | ratio (range) | first call, s |")
    print("|---" * 7 + "|")
    for case in CASES:
        print(compare(baseline, *case), flush=True)


main()
