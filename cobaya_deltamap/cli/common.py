"""The arguments that the commands share, and the dataset and posterior that they describe."""

import argparse
import math
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.systematics import optional_parameters
from cobaya_deltamap.files.datasets.store import load_dataset
from cobaya_deltamap.inference.options import CHOICES, Options
from cobaya_deltamap.inference.posterior import Posterior, free_tau
from cobaya_deltamap.physics.cmb import (
    PAPER_COSMOLOGY,
    REFERENCE_LMAX,
    amplitude_advice,
    damped_amplitude,
    full_cosmology,
    optical_depth,
    polarization,
    run_camb,
)

from .output import warn


def add_dataset(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "dataset",
        metavar="DATASET",
        nargs="?" if optional else None,
        help="its YAML file or folder",
    )
    parser.add_argument("--channels", nargs="+", metavar="NAME", help="use only these channels")


def read_dataset(arguments: argparse.Namespace) -> Dataset:
    return selected(load_dataset(arguments.dataset), arguments)


def selected(dataset: Dataset, arguments: argparse.Namespace) -> Dataset:
    """The channels that --channels names. It warns of foregrounds that the model leaves out."""
    for omission in dataset.stated_model.omissions() * (arguments.foregrounds is None):
        warn(omission)
    return dataset.select(arguments.channels) if arguments.channels else dataset


def add_model(parser: argparse.ArgumentParser, *, without: Sequence[str] = ()) -> None:
    """The likelihood's options. Those that are not given keep its defaults."""
    group = parser.add_argument_group("model, as in the likelihood")
    options: dict[str, dict[str, Any]] = {
        "foregrounds": {
            "type": _mapping,
            "metavar": "YAML",
            "help": "default: '{synchrotron: power_law, dust: modified_blackbody}'",
        },
        "foreground_prior": {
            "help": "prior on the derivative maps (default: modulated for format 2 and for "
            "robustness, else flat)"
        },
        "prior_slope": {
            "type": float,
            "metavar": "X",
            "help": "of that prior's C_ell (default: -2)",
        },
        "expansion_order": {
            "type": lambda text: int(text) if text.isdigit() else text,
            "choices": (1, 2, "all"),
            "help": "of the spectra (default: all with the modulated prior on format 2, else 1)",
        },
        "parts": {"help": "of a dataset of format 2 (default: all that it has)"},
        "path": {"help": "dense is the slow reference for the fast paths (default: auto)"},
        "space": {"help": "for format 1; harmonic needs the full sky (default: pixel)"},
        "sky_fraction": {
            "type": float,
            "metavar": "X",
            "help": "approximate f_sky scaling in harmonic space",
        },
    }
    for name, settings in options.items():
        if name not in without:
            choices: dict[str, Any] = {"choices": CHOICES[name]} if name in CHOICES else {}
            group.add_argument("--" + name.replace("_", "-"), **settings, **choices)
    group.add_argument(
        "--free",
        nargs="+",
        metavar="NAME",
        help="optional parameters to fit as well: A_lens for delensed maps, or systematics such as "
        "gain_40GHz. 'angle_*' is every channel's angle",
    )
    if "cosmology" not in without:
        add_values(group, "--cosmology", "CAMB parameters (default: the paper's, with tau=0.066)")


def add_free_tau(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--free-tau",
        action="store_true",
        help="make tau a parameter in place of s, at the As exp(-2 tau) of --cosmology",
    )


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in Options.names()}
    given["systematics"] = arguments.free
    settings = dict(getattr(arguments, "cosmology", ()))
    if advice := amplitude_advice(settings):
        warn(advice)
    if getattr(arguments, "free_tau", False):
        given["free_tau"] = settings
    elif settings:
        given["spectra"] = polarization(run_camb(settings, REFERENCE_LMAX), REFERENCE_LMAX)
    return {name: value for name, value in given.items() if value is not None}


def print_cosmology(arguments: argparse.Namespace) -> None:
    """The inferred r depends strongly on τ, so every result says which it assumes."""
    settings = dict(arguments.cosmology)
    if getattr(arguments, "free_tau", False):
        print(f"Assumes As exp(-2 tau) = {damped_amplitude(settings):.4g}; see --cosmology.")
    else:
        tau, amplitude = optical_depth(settings), full_cosmology(settings)["As"]
        print(f"Assumes tau = {tau:.4g} and As = {amplitude:.4g}; see --cosmology.")


def build_posterior(
    dataset: Dataset, options: Mapping[str, Any], values: Mapping[str, float] | None = None
) -> Posterior:
    """The posterior for parameters that are to take `values`, which may include systematics."""
    values, options = values or {}, dict(options)
    cosmology = options.pop("free_tau", None)
    systematics = [name for name in optional_parameters(dataset.channels) if name in values]
    systematics += [name for name in options.pop("systematics", ()) if name not in systematics]
    posterior = Posterior(dataset, systematics=systematics, progress=True, **options)
    if cosmology is not None:
        posterior = free_tau(posterior, cosmology)
    for name in values.keys() & PAPER_COSMOLOGY.keys() - posterior.start.keys():
        raise InputError(f"{name} is no parameter of this fit. Set it with --cosmology.")
    for p in posterior.parameters:
        if not p.minimum <= values.get(p.name, p.start) <= p.maximum:
            warn(f"{p.name} is outside its usual range, {p.minimum:g} to {p.maximum:g}.")
    if posterior.options.sky_fraction != 1:
        warn("the sky-fraction scaling is approximate, and for forecasts only.")
    return posterior


def add_values(parser: argparse._ActionsContainer, flag: str, text: str) -> None:
    """An option that takes NAME=VALUE pairs; `dict` turns the result into a mapping."""
    parser.add_argument(
        flag,
        nargs="+",
        action="extend",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help=text,
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="folder to write into")
    parser.add_argument("--force", action="store_true", help="overwrite existing files")


def add_window(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--lmax", type=int, help="band limit (default: 3 nside - 1)")
    parser.add_argument(
        "--fwhm", type=float, metavar="ARCMIN", help="common beam (default: 2.5 pixels)"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _mapping(text: str) -> Mapping[str, Any]:
    if text == "none":
        return {}
    for candidate in (text, f"{{{text}}}"):
        try:
            value = yaml.safe_load(candidate)
        except yaml.YAMLError:
            continue
        if isinstance(value, dict):
            return value
    raise argparse.ArgumentTypeError("expected a YAML mapping, such as '{dust: power_law}'")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if math.isfinite(float(value)):
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, such as beta_s=-3.1, not {text!r}")
