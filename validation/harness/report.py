"""Markdown tables, summary statistics and figures for the validation page."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cobaya_deltamap.base.arrays import Array
from validation.harness.study import Results

CALIBRATION_HEADER = ("Fits", "10³ r", "Bias / σ", "68% covers", "95% covers", "95% limit holds")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def spread(values: Array, scale: float = 1e3, digits: int = 2) -> str:
    """Mean ± standard deviation."""
    return f"{scale * values.mean():.{digits}f} ± {scale * values.std(ddof=1):.{digits}f}"


def limit(values: Array) -> str:
    """The 95th percentile, times 1000."""
    return f"< {1e3 * np.quantile(values, 0.95):.2f}"


def offset(values: Array, truth: float) -> str:
    """The mean error in units of the scatter, with its own error."""
    return f"{(values.mean() - truth) / values.std(ddof=1):+z.2f} ± {values.size**-0.5:.2f}"


def change_in_scatter(before: Array, after: Array) -> str:
    """Between fits to the same realizations, with its error from resampling the pairs."""
    draws = np.random.default_rng(0).integers(before.size, size=(1000, before.size))
    ratios = after[draws].std(axis=1) / before[draws].std(axis=1)
    return f"{after.std() / before.std() - 1:+z.1%} ± {ratios.std():.1%}"


def bias(results: Results, true_r: float) -> str:
    """The mean error of the unbounded estimate in units of its scatter, with its own error."""
    values = results["r_free"]
    if values.min() == 1:
        return "r is at its limit"
    return offset(values, true_r)


def calibration(results: Results, true_r: float) -> list[object]:
    """The cells under `CALIBRATION_HEADER`."""
    cells: list[object] = [results["r"].size, spread(results["r_free"]), bias(results, true_r)]
    if "level" not in results:
        return [*cells, "", "", ""]
    hits = (results["level"] < 0.68, results["level"] < 0.95, results["below"] < 0.95)
    return cells + [f"{hit.mean():.0%}" for hit in hits]


def histograms(path: Path, panels: Mapping[str, tuple[float, Mapping[str, Array]]]) -> str:
    """Save histograms of r with the input marked, one panel per title. Returns the image link."""
    columns = min(len(panels), 3) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.0 * rows), layout="constrained")
    for index, (title, (true_r, samples)) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, index)
        ends = np.quantile(np.concatenate(list(samples.values())), [0.002, 0.998])
        for label, values in samples.items():
            bins = 1e3 * np.linspace(ends[0], ends[1], 36)
            shares = np.full(values.size, 1 / values.size)
            axes.hist(1e3 * values, bins.tolist(), weights=shares, histtype="step", label=label)
        axes.axvline(1e3 * true_r, color="k", linestyle=":")
        axes.set(title=title, xlabel="$10^3\\,r$", ylabel="fraction")
        axes.margins(y=0.3)
        axes.legend(fontsize="small", frameon=False, loc="upper right")
    return save(figure, path)


def save(figure: Figure, path: Path) -> str:
    """Save a figure, and return its Markdown link from the page."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    return f"![{path.stem.replace('_', ' ')}]({path.parent.name}/{path.name})"
