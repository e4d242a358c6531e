"""One look for every figure. Matplotlib loads on first use, and its settings are left alone."""

from typing import Any

# Okabe and Ito's colours, which stay distinct with any colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
THEORY = {"color": "0.15", "linestyle": "--", "linewidth": 1.2, "zorder": 5}
SIZE = (5.4, 3.8)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Label and style these axes, or new ones if `ax` is None."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=SIZE, layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax
