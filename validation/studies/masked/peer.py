"""Delta-map beside NILC and cMILC, on the same realizations of LiteBIRD's maps."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import healpy as hp
import joblib
import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from cobaya_deltamap import Posterior, Sky, SurveySimulation, fit
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.simulation.ensemble_store import open_store
from validation.harness.analyses import Row
from validation.harness.models import survey_spectra
from validation.harness.report import spread, table
from validation.harness.skies import planck_mask, sky
from validation.harness.study import Results, Study
from validation.harness.surveys import LITEBIRD, R
from validation.studies.masked import ilc
from validation.studies.masked.pseudo_spectrum import SpectrumFit, pseudo_spectrum

COUNT, TIMED = 20, 2
LMAX, PERCENT = 128, 70
_PERCENTAGES = (PERCENT, 40)
_NOISE_SEED = 1  # the maps have seed 0
_PEERS = {"nilc": "NILC", "cmilc3": "cMILC, 3 moments", "cmilc5": "cMILC, 5 moments"}
_CONTROLS = ("nilc", "cmilc3")
_OURS = {"r": ("all", "both parts"), "wavelet_r": ("wavelet", "wavelet part")}


@dataclass(frozen=True)
class RawMaps:
    """The channels of a survey file, and their Q/U maps in µK."""

    channels: list[dict[str, Any]]
    maps: Array

    @classmethod
    def of(cls, simulation: SurveySimulation, index: int) -> "RawMaps":
        with TemporaryDirectory() as folder:
            path = simulation.write(Path(folder) / "survey", (0, index))
            channels = yaml.safe_load(path.read_text(encoding="utf-8"))["channels"]
            maps = [hp.read_map(path.parent / c["map"], field=None, memmap=False) for c in channels]
        return cls(channels, np.array(maps, float))

    def draw_noise(self, index: int) -> Array:
        """White noise at the stated levels, independent of that in the maps."""
        side = hp.nside2resol(hp.npix2nside(self.maps.shape[-1]), arcmin=True)
        rms = np.array([channel["noise"] for channel in self.channels]) / side
        rng = np.random.default_rng([_NOISE_SEED, index])
        return rms[:, None, None] * rng.standard_normal(self.maps.shape)


def _stored(
    study: Study,
    name: str,
    simulation: SurveySimulation,
    settings: object,
    count: int,
    compute: Callable[[int], Row],
) -> Results:
    """`compute` on one thread for each realization that the store lacks, then all results."""
    study.begin(name, count)
    sizes = [f"{size:.6e}" for size in RawMaps.of(simulation, 0).maps.std(axis=(1, 2))]
    path = study.store / f"{name}.jsonl"
    rows = open_store(path, joblib.hash(repr([sizes, settings, LMAX])))
    for index in (index for index in range(count) if index not in rows):
        with threadpool_limits(1):
            rows[index] = {"realization": index, **compute(index)}
        with path.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps(rows[index]) + "\n")
    return {key: np.array([rows[index][key] for index in range(count)]) for key in rows[0]}


def _separate(simulation: SurveySimulation, method: str, index: int) -> Row:
    """The spectra of the cleaned map and of its noise under each mask, and their CPU time."""
    raw = RawMaps.of(simulation, index)
    noise = raw.draw_noise(index)
    ilc.load_broom()  # not part of the time
    start = process_time()
    cleaned = ilc.clean(ilc.METHODS[method], raw.channels, raw.maps, noise, LMAX)
    row = {
        f"{name}_{percent}": pseudo_spectrum(each, planck_mask(percent), LMAX).tolist()
        for name, each in zip(("map", "noise"), cleaned, strict=True)
        for percent in _PERCENTAGES
    }
    return row | {"seconds": process_time() - start}


def _time_ours(simulation: SurveySimulation, index: int) -> Row:
    """CPU time from a seed to r. The first `realize` sets up what all realizations share."""
    simulation.realize((0, index))
    start = process_time()
    dataset = simulation.realize((0, index))
    projection, row = process_time() - start, {}
    for name, (parts, _) in _OURS.items():
        start = process_time()
        fit(Posterior(dataset, parts=parts), negative_r=True)
        row[f"{name}_seconds"] = projection + process_time() - start
    return row


def _cells(values: Array, seconds: Array) -> list[str]:
    """The error of the bias includes that of the scatter, which matters once the bias is large."""
    bias = (values.mean() - R) / values.std(ddof=1)
    error = np.sqrt(1 / values.size + bias**2 / (2 * (values.size - 1)))
    return [spread(values), f"{bias:+z.1f} ± {error:.1f}", f"{seconds.mean():.1f}"]


def _peer_cells(found: Results, percent: int) -> list[str]:
    """The noise spectrum is the mean over the realizations."""
    likelihood = SpectrumFit(1.0 * planck_mask(percent), ilc.FWHM_ARCMIN, LMAX, survey_spectra())
    noise = found[f"noise_{percent}"].mean(axis=0)
    values = np.array([likelihood.best_r(each, noise) for each in found[f"map_{percent}"]])
    return _cells(values, found["seconds"])


def comparison(study: Study) -> dict[str, str]:
    """All methods on d1s1, then the peers under a stricter mask, and without foregrounds."""
    empty = Sky(synchrotron="none", dust="none")
    skies = {"d1s1": LITEBIRD.simulation(sky("d1s1")), "none": LITEBIRD.simulation(empty)}
    found = {}
    for galaxy, methods in (("d1s1", _PEERS), ("none", _CONTROLS)):
        for method in methods:
            settings = ilc.METHODS[method], ilc.FWHM_ARCMIN, _PERCENTAGES, _NOISE_SEED
            compute = partial(_separate, skies[galaxy], method)
            name = f"peer_{method}_{galaxy}"
            found[galaxy, method] = _stored(study, name, skies[galaxy], settings, COUNT, compute)
    timer = partial(_time_ours, skies["d1s1"])
    times = _stored(study, "peer_our_time", skies["d1s1"], list(_OURS), TIMED, timer)
    ours = LITEBIRD.on(study, "d1s1")
    rows = [
        [f"Delta-map, {label}", "d1s1", f"{PERCENT}%", *cells]
        for name, (_, label) in _OURS.items()
        for cells in [_cells(ours[name][:COUNT], times[f"{name}_seconds"])]
    ]
    cases = [("d1s1", percent, method) for percent in _PERCENTAGES for method in _PEERS]
    for galaxy, percent, method in cases + [("none", PERCENT, method) for method in _CONTROLS]:
        cells = _peer_cells(found[galaxy, method], percent)
        rows.append([_PEERS[method], galaxy, f"{percent}%", *cells])
    header = ("Method", "Foregrounds", "Sky kept", "10³ r", "Bias / σ", "CPU seconds")
    return {"peer": table(header, rows)}


SECTIONS = (comparison,)
