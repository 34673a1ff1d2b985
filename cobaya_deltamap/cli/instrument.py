"""The arguments that describe a simulated instrument."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.dataset_reader import CHANNEL_KEYS, DATASET_KEYS
from ..files.section import Section
from ..simulation.presets import PRESETS, channel_list
from . import common

_NAMES = (
    *("preset", "frequencies", "instrument", "noise", "bandwidths"),
    *("common_noise", "nside", "mask", "lmax", "fwhm"),
)


def add_instrument(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("instrument")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--preset",
        choices=PRESETS,
        metavar="NAME",
        help="quickstart (default), litebird, case_a, case_b, or noise_1 to noise_11",
    )
    source.add_argument(
        "--frequencies", nargs="+", type=float, metavar="GHZ", help="your own channels"
    )
    source.add_argument(
        "--instrument", metavar="FILE", help="a dataset's YAML file; it needs no maps"
    )
    group.add_argument(
        "--noise", nargs="+", type=float, metavar="X", help="µK·arcmin at each frequency"
    )
    group.add_argument(
        "--bandwidths", nargs="+", type=float, metavar="GHZ", help="top hat at each frequency"
    )
    group.add_argument("--common-noise", type=float, metavar="X", help="µK·arcmin (default: 0.2)")
    group.add_argument("--nside", type=int, help="default: 4")
    group.add_argument("--mask", help="HEALPix file, or the sky fraction to keep (default: 0.56)")
    common.add_window(group)


def is_described(arguments: argparse.Namespace) -> bool:
    """Whether any of these arguments was given."""
    return any(getattr(arguments, name) is not None for name in _NAMES)


def instrument_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Simulation` that were given."""
    mask = arguments.mask
    try:
        mask = float(mask)
    except (TypeError, ValueError):
        mask = mask and Path(mask)
    given = {"nside": arguments.nside, "lmax": arguments.lmax, "fwhm_arcmin": arguments.fwhm}
    given |= {
        "mask": mask,
        "common_noise": arguments.common_noise,
        "channels": _channels(arguments),
    }
    stated = _read_instrument(Path(arguments.instrument)) if arguments.instrument else {}
    return stated | {name: value for name, value in given.items() if value is not None}


def _read_instrument(path: Path) -> dict[str, Any]:
    top = Section.open(path, DATASET_KEYS)
    if top.flag("pixel_window"):
        raise top.error("simulated maps have no pixel window. Remove `pixel_window`.")
    readers = {"nside": top.integer, "lmax": top.integer, "mask": top.file}
    options: dict[str, Any] = {key: read(key) for key, read in readers.items() if key in top}
    options |= {key: top.number(key) for key in ("fwhm_arcmin", "common_noise") if key in top}
    return {**options, "channels": top.entries("channels", CHANNEL_KEYS)}


def _channels(arguments: argparse.Namespace) -> Any:
    for name in ("noise", "bandwidths"):
        values = getattr(arguments, name)
        if values and len(values) != len(arguments.frequencies or ()):
            raise InputError(f"--{name} needs one value for each of --frequencies.")
    if not arguments.frequencies:
        return arguments.preset
    channels = channel_list(arguments.frequencies, arguments.noise)
    for channel, width in zip(channels, arguments.bandwidths or (), strict=False):
        channel["bandwidth"] = width
    return channels
