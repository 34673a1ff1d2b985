"""Writing the files of a dataset of format 1, and those that both formats have."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.data.dataset import Channel, Dataset, Noise
from cobaya_deltamap.data.smoothed_dataset import SmoothedDataset
from cobaya_deltamap.files.known_errors import error_entries
from cobaya_deltamap.files.maps.healpix import write_map, write_qu


def write_smoothed(dataset: SmoothedDataset, stage: Path) -> dict[str, Any]:
    """Write the maps and the noise into `stage`, and return the keys that name them."""
    window = dataset.window
    content: dict[str, Any] = {
        "nside": int(window.nside),
        "lmax": int(window.lmax),
        "fwhm_arcmin": float(window.fwhm_arcmin),
        "pixel_window": bool(window.pixel_window),
        "common_noise": float(dataset.common_noise),
    }
    if not dataset.mask.all():
        content["mask"] = "mask.fits"
        write_map(stage / "mask.fits", {"MASK": dataset.mask.astype(float)}, None, dataset.frame)
    if dataset.discarded_modes is not None:
        content["discarded_modes"] = "discarded_modes.npy"
        np.save(stage / "discarded_modes.npy", dataset.discarded_modes)
    shapes: dict[str, Noise] = {}
    content["channels"] = [_write_channel(stage, c, shapes) for c in dataset.channels]
    for entry, qu in zip(content["channels"], dataset.maps, strict=True):
        write_qu(stage / entry["map"], qu, dataset.frame)
    if dataset.flipped_maps is not None:
        for entry, qu in zip(content["channels"], dataset.flipped_maps, strict=True):
            entry["flipped_map"] = entry["map"].replace("map", "flipped", 1)
            write_qu(stage / entry["flipped_map"], qu, dataset.frame)
    return content


def write_templates(dataset: Dataset, stage: Path) -> list[dict[str, Any]]:
    """Write the templates, and return their entries."""
    entries = []
    for number, template in enumerate(dataset.templates, start=1):
        entry = {"frequency": float(template.frequency), "map": f"template_{number}.fits"}
        write_qu(stage / str(entry["map"]), template.qu, dataset.frame)
        entries.append(entry | ({"component": template.component} if template.component else {}))
    return entries


def write_band(stage: Path, channel: Channel) -> dict[str, Any]:
    """The keys for a channel's name, band and errors. A tabulated band gets a file."""
    band = channel.band
    entry: dict[str, Any] = {"name": channel.name, "frequency": float(band.frequency)}
    if band.width:
        entry["bandwidth"] = float(band.width)
    if band.table is not None:
        entry["bandpass"] = f"bandpass_{channel.label}.txt"
        np.savetxt(stage / entry["bandpass"], band.table, header="GHz, response to radiance")
    return entry | error_entries(channel.errors)


def _write_channel(stage: Path, channel: Channel, shapes: dict[str, Noise]) -> dict[str, Any]:
    """The channel's entry. `shapes` holds the noise files so far, which channels may share."""
    noise = channel.noise
    entry = write_band(stage, replace(channel, errors={})) | {  # format 1 is not calibrated
        "map": f"map_{channel.label}.fits",
        "noise": float(noise.level),
        "pixel_noise": float(noise.pixel_level),
    }
    if channel.fwhm_arcmin is not None:
        entry["fwhm_arcmin"] = float(channel.fwhm_arcmin)
    if noise.matrix is None and noise.spectrum is None:
        return entry
    name = next((name for name, known in shapes.items() if known.same_shape(noise)), None)
    if name is None:
        name = f"noise_{channel.label}.{'txt' if noise.matrix is None else 'npy'}"
        shapes[name] = noise
        if noise.matrix is not None:
            np.save(stage / name, noise.matrix)
        elif noise.spectrum is not None:
            table = np.column_stack([np.arange(noise.spectrum.shape[1]), *noise.spectrum])
            np.savetxt(stage / name, table, fmt="%.17g", header="ell, EE, BB relative to white")
    return entry | {"noise_shape": name}
