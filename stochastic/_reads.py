"""Sequencing at finite depth."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from diffusionbc import Trajectory
from diffusionbc.model._fields import require, whole

from ._simulate import seed_of


def sample_reads(trajectory: Trajectory, depth: int, *, key: PRNGKeyArray) -> Trajectory:
    """Replace each histogram by `depth` reads drawn from it. The trace is left as it is."""
    depth = whole("depth", depth, 1)
    require("depth", float(depth), depth <= 2**53, "at most 2^53")
    count = np.asarray(trajectory.histogram_count)
    total = count.sum(axis=-1, keepdims=True)
    share = count / np.where(total > 0, total, 1)
    reads = np.random.default_rng(seed_of(key)).multinomial(depth * (total[..., 0] > 0), share)
    return dataclasses.replace(trajectory, histogram_count=jax.device_put(reads.astype(float)))
