"""A trajectory written as CSV: its histograms, or its trace."""

from pathlib import Path

import numpy as np

from ..model._trajectory import Trajectory


def write(trajectory: Trajectory, path: Path, table: str) -> None:
    import pandas as pd

    if table == "trace":
        time = np.asarray(trajectory.time)
        columns = {name: getattr(trajectory, name) for name in ("threshold", "mean", "variance")}
        columns = {name: values for name, values in columns.items() if values is not None}
    else:
        time = np.asarray(trajectory.histogram_time)[:, None]
        columns = {"energy": trajectory.histogram_energy, "count": trajectory.histogram_count}
    shape = next(iter(columns.values())).shape
    columns = {"round": time.astype(int) if np.all(time % 1 == 0) else time} | columns
    if np.ndim(trajectory.mean) == 2:
        columns["replicate"] = np.arange(shape[0]).reshape(-1, *[1] * time.ndim)
    frame = pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
    (frame if table == "trace" else frame[frame["count"] > 0]).to_csv(path, index=False)
