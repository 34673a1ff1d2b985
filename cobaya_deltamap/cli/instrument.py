"""The arguments that describe a simulated instrument."""

import argparse
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.cli import output
from cobaya_deltamap.files.datasets.reader import CHANNEL_KEYS, DATASET_KEYS, RECORD_KEYS, open_mask
from cobaya_deltamap.files.known_errors import ERROR_KEYS
from cobaya_deltamap.files.maps.conventions import Hints
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.preparation.survey.reader import SURVEY_CHANNEL_KEYS, SURVEY_KEYS
from cobaya_deltamap.simulation.cross_spectra import SpectraSimulation
from cobaya_deltamap.simulation.presets import PRESETS, SURVEY_PRESETS, channel_list
from cobaya_deltamap.simulation.simulator import Simulation
from cobaya_deltamap.simulation.survey import SurveySimulation

from . import common

_SHARED = ("fwhm_arcmin", "pixel_window", "cosine_window", *ERROR_KEYS)
_NOT_SIMULATED = (
    "splits",
    "band_limit",
    "wavelet_mask",
    "match_beams",
    "sources",
    "faint_source_power",
    "lensing_template",
    "cosmology",
)
_OF_MAPS = ("exact_lmax", "hits", "splits", "listed_above", "faint_source_power", "flawed")
_OF_SURVEYS = ("lmin", "lensing_template", *_OF_MAPS)
_NAMES = (
    *("preset", "frequencies", "instrument", "noise", "bandwidths", "beams", "survey", "spectra"),
    *("common_noise", "nside", "mask", "mask_column", "lmax", "fwhm", *_OF_SURVEYS),
)


def add_instrument(parser: argparse.ArgumentParser, *, of_forecast: bool = False) -> None:
    """A forecast takes several instruments, and has other defaults."""
    several: dict[str, Any] = {"nargs": "+", "action": "extend"} if of_forecast else {}
    group = parser.add_argument_group("instrument")
    kind = group.add_mutually_exclusive_group()
    kind.add_argument(
        "--survey",
        action="store_const",
        const=True,
        help="raw maps with their own beams, instead of the paper's smoothed maps",
    )
    kind.add_argument(
        "--spectra",
        action="store_const",
        const=True,
        help="BB cross-spectra from --lmin to --lmax (default: so_sat, 30 to 255)",
    )
    raw = ", ".join(name for name in SURVEY_PRESETS if name not in PRESETS)
    source = group if of_forecast else group.add_mutually_exclusive_group()
    source.add_argument(
        "--preset",
        choices=SURVEY_PRESETS,
        metavar="NAME",
        help="quickstart (default), litebird, case_a, case_b, or noise_1 to noise_11. With "
        f"--survey the default is litebird, and there are also {raw}",
        **several,
    )
    source.add_argument(
        "--frequencies", nargs="+", type=float, metavar="GHZ", help="your own channels"
    )
    source.add_argument(
        "--instrument",
        metavar="FILE",
        help="a dataset's YAML file, or with --survey a survey's; it needs no maps",
        **several,
    )
    group.add_argument(
        "--noise", nargs="+", type=float, metavar="X", help="µK·arcmin at each frequency"
    )
    group.add_argument(
        "--bandwidths", nargs="+", type=float, metavar="GHZ", help="top hat at each frequency"
    )
    group.add_argument(
        "--beams",
        nargs="+",
        type=float,
        metavar="ARCMIN",
        help="with --survey or --spectra: FWHM at each frequency",
    )
    group.add_argument("--common-noise", type=float, metavar="X", help="µK·arcmin (default: 0.2)")
    group.add_argument(
        "--nside",
        type=int,
        help=f"default: 4, or {'up to 128' if of_forecast else 64} with --survey",
    )
    group.add_argument(
        "--mask",
        help="HEALPix file, or the sky fraction to keep (default: 0.56, or 0.7 with --survey"
        + ", but 0.1 for so_sat" * of_forecast
        + ")",
    )
    group.add_argument("--mask-column", metavar="NAME", help="if that file has several masks")
    common.add_window(group)
    group.add_argument(
        "--lmin", type=int, help="with --survey or --spectra: lowest multipole, as in prepare"
    )
    group.add_argument(
        "--exact-lmax", type=int, metavar="LMAX", help="with --survey: as in prepare"
    )
    group.add_argument("--hits", metavar="FILE", help="with --survey: a hit map for all channels")
    group.add_argument(
        "--splits", type=int, metavar="N", help="with --survey: maps with independent noise"
    )
    group.add_argument(
        "--flawed",
        type=float,
        nargs="?",
        const=1.0,
        metavar="X",
        help="with --survey: add a real instrument's unstated errors, times X, and radio sources",
    )
    group.add_argument(
        "--listed-above",
        type=float,
        metavar="JY",
        help="with --survey and --sources: the flux from which its catalogue has them (default: 1)",
    )
    group.add_argument(
        "--faint-source-power",
        type=float,
        metavar="X",
        help="with --survey: that key of the survey, in Jy²/sr (default: from the counts)",
    )
    group.add_argument(
        "--lensing-template",
        type=float,
        metavar="SHARE",
        help="with --survey or --spectra: a template that removes this share of the lensing power",
    )


def is_described(arguments: argparse.Namespace) -> bool:
    """Whether any of these arguments was given."""
    return any(getattr(arguments, name) is not None for name in _NAMES)


def build_simulation(
    arguments: argparse.Namespace, **others: Any
) -> Simulation | SurveySimulation | SpectraSimulation:
    """The instrument that the arguments describe. `others` are defaults, and the sky."""
    options = others | _instrument_options(arguments)
    own = {name: v for name in _OF_SURVEYS if (v := getattr(arguments, name)) is not None}
    if arguments.spectra:
        for name in ("nside", "fwhm", "common_noise", *_OF_MAPS):
            if getattr(arguments, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} is for maps. Leave it out.")
        return SpectraSimulation(**options, **own)
    if not arguments.survey:
        if given := [*own, *["beams"] * bool(arguments.beams)]:
            raise InputError(f"--{given[0].replace('_', '-')} needs --survey.")
        if arguments.preset and arguments.preset not in PRESETS:
            raise InputError(f"The preset {arguments.preset} has beams of its own. Add --survey.")
        return Simulation(**options)
    if {"fwhm_arcmin", "common_noise"} & set(options):
        raise InputError(
            "Raw maps have their own beams and no added noise. Leave out --fwhm and "
            "--common-noise, and give --beams."
        )
    return SurveySimulation(**options, **own)


def _instrument_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Simulation` that were given."""
    mask = arguments.mask
    try:
        mask = float(mask)
    except (TypeError, ValueError):
        columns = (arguments.mask_column,) if arguments.mask_column else None
        mask = mask and MapFile.open(Path(mask), Hints(columns=columns, prefix="mask_"))
    given = {"nside": arguments.nside, "lmax": arguments.lmax, "fwhm_arcmin": arguments.fwhm}
    given |= {
        "mask": mask,
        "common_noise": arguments.common_noise,
        "channels": _channels(arguments),
    }
    read = _read_survey if arguments.survey or arguments.spectra else _read_instrument
    stated = read(Path(arguments.instrument)) if arguments.instrument else {}
    return stated | {name: value for name, value in given.items() if value is not None}


def _read_instrument(path: Path) -> dict[str, Any]:
    top = Section.open(path, (*DATASET_KEYS, *RECORD_KEYS))
    if top.flag("pixel_window"):
        raise top.error("simulated maps have no pixel window. Remove `pixel_window`.")
    options: dict[str, Any] = {key: top.integer(key) for key in ("nside", "lmax") if key in top}
    options |= {"mask": open_mask(top)} if "mask" in top else {}
    options |= {key: top.number(key) for key in ("fwhm_arcmin", "common_noise") if key in top}
    return {**options, "channels": top.entries("channels", CHANNEL_KEYS)}


def _read_survey(path: Path) -> dict[str, Any]:
    top = Section.open(path, SURVEY_KEYS)
    entries, channels = top.entries("channels", SURVEY_CHANNEL_KEYS), []
    if unused := [key for key in _NOT_SIMULATED if any(key in each for each in (top, *entries))]:
        output.warn(f"{path}: the simulation does not follow {', '.join(unused)}.")
    for entry in entries:
        shared = [key for key in _SHARED if key in top and key not in entry]
        inherited = [key for key in shared if not (key == "fwhm_arcmin" and "beam" in entry)]
        channels.append(entry.updated(**{key: top.raw(key) for key in inherited}))
    return {"channels": channels} | ({"mask": open_mask(top)} if "mask" in top else {})


def _channels(arguments: argparse.Namespace) -> Any:
    for name in ("noise", "bandwidths", "beams"):
        values = getattr(arguments, name)
        if values and len(values) != len(arguments.frequencies or ()):
            raise InputError(f"--{name} needs one value for each of --frequencies.")
    if not arguments.frequencies:
        return arguments.preset
    channels = channel_list(arguments.frequencies, arguments.noise)
    for key, values in (("bandwidth", arguments.bandwidths), ("fwhm_arcmin", arguments.beams)):
        for channel, value in zip(channels, values or (), strict=False):
            channel[key] = value
    return channels
