"""The figure of r's own posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def r_figure(
    samples: Any, intervals: Sequence[Sequence[float | None]], true_r: float | None
) -> Figure:
    """From GetDist `samples`, shaded within the 68% and 95% `intervals`, whose ends may be None."""
    density = samples.get1DDensity("r")
    r = np.linspace(density.x[0], density.x[-1], 1000)
    height = density(r).clip(0)
    figure = Figure(figsize=(4.4, 2.5), layout="constrained")
    axes = figure.add_subplot(xlabel="$r$", yticks=[], ylim=(0, 1.05 * height.max()))
    for (low, high), level, alpha in zip(intervals, (68, 95), (0.45, 0.2), strict=True):
        within = (r >= (r[0] if low is None else low)) & (r <= (r[-1] if high is None else high))
        axes.fill_between(r, height, where=within, color="C0", alpha=alpha, lw=0, label=f"{level}%")
    axes.plot(r, height, color="C0")
    if true_r is not None:
        axes.axvline(true_r, color="k", lw=1, ls="--", label="input")
    axes.margins(x=0)
    axes.locator_params("x", nbins=5)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small")
    return figure
