"""The instruments of a forecast, each with the analysis and the sky that suit it."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobaya_deltamap.analysis.forecasting import Simulated
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import LENSING
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.files.text import read_yaml
from cobaya_deltamap.inference.model.resolve import NAMED_MODELS
from cobaya_deltamap.physics.cmb import Spectra, fixed_spectra
from cobaya_deltamap.physics.cosmological_model import FREEABLE
from cobaya_deltamap.physics.cosmology import lensed
from cobaya_deltamap.simulation.presets import NOMINAL_SKY, PAPER_PRESETS
from cobaya_deltamap.simulation.sky import Sky

from .instrument import build_simulation
from .sky import build_sky

_OWN_CHANNELS = ("frequencies", "noise", "bandwidths", "beams")
_OF_THE_PAPER = ("fwhm", "common_noise", "space", "sky_fraction")
_LMAX = 256  # tensors have next to no power above this
_COARSEST = 64  # as in `simulate`
_ERRORS = ("gain_", "angle_", "shift_")


@dataclass(frozen=True, eq=False)
class Proposal:
    """One instrument's `simulation`, and its `analysis` in words.

    `spectra` has the sky's tensors for r = 1, and the lensing that the analysis is left with.
    """

    name: str
    analysis: str
    simulation: Simulated
    spectra: Spectra


def of_the_sky(values: Mapping[str, float]) -> dict[str, float]:
    """Those that a simulation can have as its truth."""
    return {k: v for k, v in values.items() if k in ("r", *FREEABLE) or k.startswith(_ERRORS)}


def proposals(arguments: argparse.Namespace, values: Mapping[str, float]) -> list[Proposal]:
    """Those of the command line. Their sky has the model's cosmology, but for these `values`."""
    listed = [(name, {"preset": name}) for name in arguments.preset or ()]
    listed += [(name, {"instrument": name}) for name in arguments.instrument or ()]
    own = {name: getattr(arguments, name) for name in _OWN_CHANNELS}
    if any(own.values()):
        listed.append(("your channels", own))
    default = "so_sat" if arguments.spectra else "litebird" if arguments.survey else "quickstart"
    others = vars(arguments) | dict.fromkeys(("preset", "instrument", *_OWN_CHANNELS))
    return [
        _proposal(name, argparse.Namespace(**others | given), values)
        for name, given in dict(listed or [(default, {"preset": default})]).items()
    ]


def _proposal(name: str, arguments: argparse.Namespace, values: Mapping[str, float]) -> Proposal:
    if arguments.sky_fraction is not None and arguments.space != "harmonic":
        raise InputError("--sky-fraction is for --space harmonic. To keep a share, give --mask.")
    sky, defaults = build_sky(arguments), dict[str, Any]()
    if arguments.spectra:
        analysis, named = "the analysis of `analyze`", "default"
    elif arguments.survey or not _is_of_the_paper(arguments):
        arguments.survey, nside = True, arguments.nside or _suited_nside(sky, arguments.lmax)
        analysis, named = f"the analysis of `analyze`, on maps of Nside {nside}", "default"
        defaults |= {"nside": nside, "only": arguments.channels or ()}
        if arguments.preset in NOMINAL_SKY and not arguments.hits:
            defaults["mask"] = NOMINAL_SKY[arguments.preset]
    else:
        analysis, named = "the paper's analysis of smoothed maps", "paper"
        defaults |= {"mask": 1.0} if arguments.space == "harmonic" else {}
    changes = dict(arguments.cosmology) | {k: v for k, v in values.items() if k in FREEABLE}
    cosmology = NAMED_MODELS[arguments.model or named][0].updated(changes)
    s, lensing = cosmology.value("s"), cosmology.value(LENSING.name)
    spectra = lensed(fixed_spectra(cosmology.settings), {LENSING.name: lensing})
    errors = {name: value for name, value in values.items() if name.startswith(_ERRORS)}
    simulation = build_simulation(
        arguments, r=values["r"], s=s, sky=sky, systematics=errors, spectra=spectra, **defaults
    )
    left = s * (1 - (arguments.lensing_template or 0))
    return Proposal(name, analysis, simulation, Spectra(left * spectra.scalar, spectra.tensor))


def _is_of_the_paper(arguments: argparse.Namespace) -> bool:
    """Whether the instrument or an option belongs to its set-up. So do channels without noise."""
    if arguments.model == "paper" or any(getattr(arguments, n) is not None for n in _OF_THE_PAPER):
        return True
    if arguments.nside is not None and arguments.nside <= 4:
        return True
    if arguments.instrument:
        content = read_yaml(Path(arguments.instrument))
        return isinstance(content, dict) and not content.keys().isdisjoint({"nside", "lmax"})
    return arguments.preset in PAPER_PRESETS if arguments.preset else not arguments.noise


def _suited_nside(sky: Sky, lmax: int | None) -> int:
    """One that leaves the multipoles to the beams, but stays within those of the foregrounds."""
    nside = _COARSEST
    while 2 * nside < (lmax or _LMAX):
        nside *= 2
    files = sky.maps or ([sky.templates] if sky.templates and not sky.very_variable else [])
    for file in (MapFile.open(Path(str(each))) for each in files):
        if lmax and lmax > 2 * file.nside:
            raise InputError(
                f"{file.path}: foregrounds of Nside {file.nside} are reliable up to ℓ = "
                f"{2 * file.nside}, not {lmax}. Give finer maps, or lower --lmax."
            )
        nside = min(nside, file.nside)
    return nside
