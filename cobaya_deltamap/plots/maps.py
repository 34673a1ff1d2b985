"""The figure of a component separation."""

from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from cobaya_deltamap.analysis.separation import Separation

_PAIRS_PER_ROW = 3


def plot_separation(separation: Separation, path: Path) -> None:
    """Q and U of the CMB, of each foreground map, and of each channel's residual."""
    panels = [("CMB", "µK", separation.cmb)]
    for item in separation.foregrounds:
        title = " × δ".join([item.component, *item.factors])
        unit = f"µK$_{{RJ}}$ at {item.frequency:g} GHz" + " × δ" * len(item.factors)
        panels.append((title, unit, item.qu))
    for label, qu in separation.residuals.items():
        if np.nan_to_num(qu).any():  # the minimum number of channels leaves none
            panels.append((f"{label} residual", "µK", qu))
    rows = -(-len(panels) // _PAIRS_PER_ROW)
    figure = Figure(figsize=(5.4 * _PAIRS_PER_ROW, 1.65 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2 * _PAIRS_PER_ROW)
    nside = hp.npix2nside(separation.cmb.shape[-1])
    projector = hp.projector.MollweideProj(xsize=300)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.75", under="white")
    for index, (title, unit, qu) in enumerate(panels):
        scale, pair = np.nanmax(np.abs(qu)), []
        for offset, stokes in enumerate("QU"):
            values = projector.projmap(qu[offset], lambda x, y, z: hp.vec2pix(nside, x, y, z))
            axes = figure.add_subplot(grid[2 * index + offset])
            shown = np.where(np.isinf(values), -2 * scale, values)  # off the sphere
            image = axes.imshow(shown, origin="lower", cmap=colours, vmin=-scale, vmax=scale)
            axes.set_title(f"{title}: {stokes}", fontsize="small", parse_math=False)
            axes.set_axis_off()
            pair.append(axes)
        bar = figure.colorbar(image, ax=pair, shrink=0.7, aspect=12, pad=0.02)
        bar.set_label(unit, fontsize="x-small")
        bar.ax.tick_params(labelsize="x-small")
    figure.savefig(path, dpi=100)
