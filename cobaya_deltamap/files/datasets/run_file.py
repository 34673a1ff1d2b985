"""The Cobaya file that is written beside a dataset."""

import logging
import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from cobaya_deltamap.base.errors import choose
from cobaya_deltamap.base.parameters import OPTICAL_DEPTH
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.smoothed_dataset import SmoothedDataset
from cobaya_deltamap.data.systematics import matching_names, systematic_parameters
from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY, damped_amplitude, overridden
from cobaya_deltamap.physics.cosmological_model import CosmologicalModel
from cobaya_deltamap.physics.foregrounds import DEFAULT_FOREGROUNDS

from .checksum import checksums
from .reader import DATASET_FILE

log = logging.getLogger("cobaya_deltamap")

RUN_FILE, CHAIN_ROOT = "run.yaml", "chains/run"
_SAMPLER = """\
sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    # Adds steps that cross the whole posterior, and goes on until the 95% limit on r is good to 3%.
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    # Lets it start the chain at the best fit. Without this line, or with a `covmat`, it does not.
    callback_every: 1
    learn_every: 20d
"""
MCMC_SETTINGS: dict[str, Any] = yaml.safe_load(_SAMPLER)["sampler"]["mcmc"]
_ABSOLUTE = "# Run with cobaya-run. If you move this folder, update `dataset` and `output`."
_RELATIVE = "# Run with cobaya-run. Both paths start from this file's folder, wherever you copy it."
_BESIDE = "!!python/object/apply:cobaya_deltamap.beside_run_file [{}]"
_TEXT = """\
{heading}
likelihood:
  cobaya_deltamap.DeltaMap:
{options}
{notes}
{theory}
{sampler}
output: {output}
"""
_FREE_TAU = """\
theory:
  cobaya_deltamap.FastCAMB:
    # What differs from Planck 2015, as in {{ns: 0.965}}.
    cosmology: {settings}

params:
  tau:
    prior: {{min: {tau.minimum}, max: {tau.maximum}}}
    ref: {{dist: norm, loc: {tau.start}, scale: {tau.step}}}
    proposal: {tau.step}
    latex: {tau.latex}
  # Planck's small scales fix As exp(-2 tau). With tau, that sets the scalar spectra.
  As:
    value: "lambda tau: {amplitude:.4f}e-9 * np.exp(2 * tau)"
    latex: A_\\mathrm{{s}}
"""
_FIXED_TAU = """\
theory:
  cobaya_deltamap.FixedCAMB:
    # The rest is Planck 2015, as in the paper. {remark}
    cosmology: {settings}
"""
_OF_MAPS = "From the largest scales, r goes roughly as 1 / tau^2."
_OF_B_MODES = "These B modes do not see reionization."
_RECORDED = (
    "The likelihood takes its parameters' priors from dataset.yaml, as every command does. "
    "To change one for this chain alone, give it under `params`."
)
_UNIFORM = "{model: power_law, derivatives: false}"
_SMALLER_MODELS = {  # by the number of frequencies
    1: "none",
    2: f"{{synchrotron: {_UNIFORM}}}",
    3: f"{{synchrotron: {_UNIFORM}, dust: {_UNIFORM}}}",
    4: f"{{synchrotron: {_UNIFORM}, dust: power_law}}",
    5: "{synchrotron: power_law, dust: power_law}",
}


def run_file(dataset: Dataset, folder: Path, chosen: Mapping[str, Any] | None = None) -> str:
    """The run file's text for the dataset in `folder`, with `chosen` options of `Posterior`."""
    chosen = dict(chosen or {})
    systematics = _systematics(dataset, chosen.pop("systematics", ()))
    foregrounds = suited_foregrounds(dataset)
    if foregrounds not in (DEFAULT_FOREGROUNDS, dataset.stated_model.foregrounds):
        log.warning(
            "The default foreground model needs %d bands, so %s has a smaller one. Check that "
            "it suits, and give the other commands --foregrounds '%s'",
            *(_needed_bands(dataset), RUN_FILE, _inline(foregrounds)),
        )
    stated = dataset.stated_model

    def place(name: str) -> str:
        return _BESIDE.format(name) if dataset.parts else _inline(str(folder / name))

    options = {"dataset": place(DATASET_FILE)}
    if not stated.foregrounds:
        options["foregrounds"] = _inline(foregrounds)
    if isinstance(dataset, SmoothedDataset) and any(
        dataset.window_of(channel) != dataset.window for channel in dataset.channels
    ):
        options["space"] = "harmonic"
    options |= {name: _inline("none" if value == {} else value) for name, value in chosen.items()}
    theory = _theory(dataset)
    if systematics and "\nparams:" not in theory:
        theory += "\nparams:\n"
    notes = stated.notes() + [_RECORDED] * bool(stated.priors or stated.cosmology)
    return _TEXT.format(
        heading=_RELATIVE if dataset.parts else _ABSOLUTE,
        options="\n".join(f"    {name}: {value}" for name, value in options.items()),
        notes="".join(f"    # {line}\n" for note in notes for line in textwrap.wrap(note, 94)),
        theory=theory + systematics,
        sampler=_SAMPLER,
        output=place(CHAIN_ROOT),
    )


def _systematics(dataset: Dataset, patterns: Sequence[str]) -> str:
    """Their lines under `params`."""
    known, lines = systematic_parameters(dataset.channels), []
    for p in (known[choose("parameter", name, known)] for name in matching_names(patterns, known)):
        entry = {
            "prior": {"min": p.minimum, "max": p.maximum},
            "proposal": p.step,
            "latex": p.latex,
        }
        ref = {"dist": "norm", "loc": p.start, "scale": p.step}
        lines.append(f"  {p.name}: {_inline(entry | {'ref': ref})}\n")
    return "".join(lines)


def run_cosmology(dataset: Dataset) -> CosmologicalModel:
    """That of the run file: the dataset's record, or else τ in place of s with an exact part."""
    stated = dataset.stated_model
    if stated.cosmology is None and "exact" in dataset.parts:
        return stated.cosmological_model.freeing("tau", instead_of=["s"])
    return stated.cosmological_model


def _theory(dataset: Dataset) -> str:
    """What the likelihood cannot supply from the dataset: the theory code and its parameters."""
    model = run_cosmology(dataset)
    if "tau" not in model.free:
        settings = overridden({k: PAPER_COSMOLOGY[k] for k in ("tau", "As")}, model.settings)
        remark = _OF_MAPS if dataset.sees_reionization else _OF_B_MODES
        return _FIXED_TAU.format(settings=_inline(settings), remark=remark)
    text = _FREE_TAU.format(
        settings=_inline(model.beyond_reionization),
        amplitude=1e9 * damped_amplitude(model.settings),
        tau=OPTICAL_DEPTH,
    )
    return text if dataset.stated_model.cosmology else text + "  s: 1\n"


def warn_of_stale_chain(folder: Path) -> None:
    """If the run file's chain exists, and belongs to a dataset that was in `folder` before."""
    record = folder / f"{CHAIN_ROOT}.updated.yaml"
    if record.is_file() and checksums(str(folder)).recorded.encode() not in record.read_bytes():
        log.warning(
            "%s is a chain of the dataset that was there before. Move it away, or replace it with "
            "`cobaya-run --force`.",
            folder / CHAIN_ROOT,
        )


def suited_foregrounds(dataset: Dataset) -> Any:
    """The dataset's own model or the default, or a smaller one if there are too few channels."""
    if dataset.stated_model.foregrounds:
        return dataset.stated_model.foregrounds
    count = len({channel.band.frequency for channel in dataset.channels})
    enough = count >= _needed_bands(dataset)
    return DEFAULT_FOREGROUNDS if enough else yaml.safe_load(_SMALLER_MODELS[count])


def _inline(value: Any) -> str:
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, width=math.inf)
    return text.removesuffix("...\n").strip()


def _needed_bands(dataset: Dataset) -> int:
    return 6 if dataset.format == 1 else 3
