"""The Cobaya file that is written beside a dataset."""

import logging
from pathlib import Path
from typing import Any

import yaml

from cobaya_deltamap.base.parameters import OPTICAL_DEPTH
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.smoothed_dataset import SmoothedDataset
from cobaya_deltamap.data.stated_model import StatedModel
from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY, damped_amplitude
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
    learn_every: 20d
"""
MCMC_SETTINGS: dict[str, Any] = yaml.safe_load(_SAMPLER)["sampler"]["mcmc"]
_RUN_TEXT = """\
# Run with cobaya-run. If you move this folder, update `dataset` and `output`.
{}
theory:
  cobaya_deltamap.FixedCAMB:
    # Planck 2015, as in the paper. The inferred r goes roughly as 1 / tau^2, so for real data set
    # your own values here, or sample tau with the theory cobaya_deltamap.FastCAMB.
    cosmology: {{tau: {tau}, As: {As}}}

{sampler}
{}"""
_BESIDE = "!!python/object/apply:cobaya_deltamap.beside_run_file [{}]"
_FORMAT_2_TEXT = """\
# Run with cobaya-run. Both paths start from this file's folder, wherever you copy it.
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: {dataset}
    foregrounds: {foregrounds}

{theory}
{sampler}
output: {output}
"""
_FREE_TAU = """\
# The rest of the cosmology is Planck 2015. Change it with, say, `cosmology: {{ns: 0.965}}`.
theory:
  cobaya_deltamap.FastCAMB:

params:
  tau:
    prior: {{min: {tau.minimum}, max: {tau.maximum}}}
    ref: {{dist: norm, loc: {tau.start}, scale: {tau.step}}}
    proposal: {tau.step}
    latex: {tau.latex}
  # Planck's small scales fix As exp(-2 tau). With tau, that sets the scalar spectra, so s is 1.
  As:
    value: "lambda tau: {amplitude:.4f}e-9 * np.exp(2 * tau)"
    latex: A_\\mathrm{{s}}
  s: 1
"""
_FIXED_TAU = """\
# These B modes do not see reionization, and s is the amplitude of their lensing.
theory:
  cobaya_deltamap.FixedCAMB:
    cosmology: {{tau: {tau}, As: {As}}}
"""
_CHANGING_PRIORS = """\
# The chain follows this file, and the other commands dataset.yaml. To free a parameter, write
# `{prior: {min: ..., max: ...}}`. A `param_prefix` must go before these names too.
params:"""
_UNIFORM = "{model: power_law, derivatives: false}"
_SMALLER_MODELS = {  # by the number of frequencies
    1: "none",
    2: f"{{synchrotron: {_UNIFORM}}}",
    3: f"{{synchrotron: {_UNIFORM}, dust: {_UNIFORM}}}",
    4: f"{{synchrotron: {_UNIFORM}, dust: power_law}}",
    5: "{synchrotron: power_law, dust: power_law}",
}


def run_file(dataset: Dataset, folder: Path) -> str:
    """The text of the run file for the dataset in `folder`."""
    foregrounds = suited_foregrounds(dataset)
    if foregrounds not in (DEFAULT_FOREGROUNDS, dataset.stated_model.foregrounds):
        log.warning(
            "The default foreground model needs %d bands, so %s has a smaller one. Check that "
            "it suits, and give the other commands --foregrounds '%s'",
            *(_needed_bands(dataset), RUN_FILE, _inline(foregrounds)),
        )
    if dataset.parts:
        theory = _FIXED_TAU.format(**PAPER_COSMOLOGY) + _stated(dataset.stated_model)
        if "exact" in dataset.parts:
            theory = _FREE_TAU.format(amplitude=1e9 * damped_amplitude({}), tau=OPTICAL_DEPTH)
        return _FORMAT_2_TEXT.format(
            theory=theory,
            sampler=_SAMPLER,
            foregrounds=_inline(foregrounds),
            dataset=_BESIDE.format(DATASET_FILE),
            output=_BESIDE.format(CHAIN_ROOT),
        )
    options = {"dataset": str(folder / DATASET_FILE), "foregrounds": foregrounds}
    if isinstance(dataset, SmoothedDataset) and any(
        dataset.window_of(channel) != dataset.window for channel in dataset.channels
    ):
        options["space"] = "harmonic"
    likelihood = {"likelihood": {"cobaya_deltamap.DeltaMap": options}}
    output = {"output": str(folder / CHAIN_ROOT)}
    blocks = (yaml.safe_dump(block, sort_keys=False) for block in (likelihood, output))
    return _RUN_TEXT.format(*blocks, sampler=_SAMPLER, **PAPER_COSMOLOGY)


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


def _stated(model: StatedModel) -> str:
    """The dataset's assumptions as comments, and its priors where the user can change them."""
    lines = [f"# {note}" for note in model.notes()] + [_CHANGING_PRIORS] * bool(model.priors)
    for name, prior in model.priors.items():
        lines.append(f"  {name}: {_inline(prior.for_cobaya())}")
    return "".join(f"\n{line}" for line in lines) + "\n" * bool(lines)


def _inline(value: Any) -> str:
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, width=200)
    return text.removesuffix("...\n").strip()


def _needed_bands(dataset: Dataset) -> int:
    return 6 if dataset.format == 1 else 3
