"""The default analysis of LiteBIRD surveys that healpy and CAMB made, without our simulator.

Each sky has Planck 2018's cosmology and PySM's d1s1, and goes through files, `prepare` and every
test of `analyze`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import camb
import healpy as hp
import numpy as np
import yaml
from astropy.io import fits

from cobaya_deltamap import Dataset, forecast, load_dataset, prepare
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.simulation.presets import survey_preset
from validation.harness.report import offset, spread
from validation.harness.skies import litebird, planck_mask
from validation.harness.study import TEMPLATES, Results, Study
from validation.harness.verdict import verdict

NSIDE, LMAX, COUNT, TRUE_R, TRUE_TAU = 64, 128, 120, 0.005, 0.0544
_PLANCK = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "As": 2.1e-9, "ns": 0.9649}
_KELVIN_PER_GHZ = 0.04799243


@cache
def _cmb_spectra() -> Array:
    accuracy = {"lmax": 2500, "lens_potential_accuracy": 2}
    params = camb.set_params(**_PLANCK, **accuracy, tau=TRUE_TAU, r=TRUE_R, nt=0, WantTensors=True)
    found = camb.get_results(params).get_cmb_power_spectra(CMB_unit="muK", raw_cl=True)
    return found["total"][: LMAX + 1].T


@cache
def _galaxy(nu: float) -> Array:
    """Its harmonics in µK_CMB."""
    names = fits.getdata(TEMPLATES, 1).names
    sky = dict(zip(names, hp.read_map(TEMPLATES, field=None, dtype=float), strict=True))
    x, cold = _KELVIN_PER_GHZ * nu / 2.7255, _KELVIN_PER_GHZ / sky["DUST_TEMP"]
    synchrotron = (nu / 30) ** sky["SYNCH_BETA"]
    dust = (nu / 353) ** (sky["DUST_BETA"] + 1) * np.expm1(353 * cold) / np.expm1(nu * cold)
    q, u = (synchrotron * sky[f"SYNCH_{k}"] + dust * sky[f"DUST_{k}"] for k in "QU")
    return hp.map2alm([0 * q, q, u], lmax=LMAX) * np.expm1(x) ** 2 / (x**2 * np.exp(x))


@dataclass(frozen=True)
class OutsideSurvey:
    spectra: None = None

    def write(self, folder: Path, seed: int | Sequence[int]) -> Path:
        rng = np.random.default_rng(seed)
        ell, m = hp.Alm.getlm(LMAX)
        real, imaginary = rng.standard_normal((2, 3, ell.size))
        cmb = np.where(m, (real + 1j * imaginary) / 2**0.5, real) * _cmb_spectra()[:3, ell] ** 0.5
        hp.write_map(folder / "mask.fits", planck_mask(70), coord="G", dtype=float)
        channels = survey_preset("litebird")
        for each in channels:
            beam = np.radians(each["fwhm_arcmin"] / 60)
            qu = hp.alm2map(cmb + _galaxy(each["frequency"]), NSIDE, fwhm=beam)[1:]
            qu += rng.normal(0, each["noise"] / hp.nside2resol(NSIDE, arcmin=True), qu.shape)
            each["map"] = f"{each['frequency']}.fits"
            columns = {"column_names": ["Q", "U"], "column_units": "uK_CMB"}
            hp.write_map(folder / each["map"], qu, coord="G", dtype=float, **columns)
        keys = {"mask": "mask.fits", "pixel_window": False, "band_limit": LMAX}
        (path := folder / "survey.yaml").write_text(yaml.safe_dump(keys | {"channels": channels}))
        return path

    def realize(self, seed: int | Sequence[int]) -> Dataset:
        with TemporaryDirectory() as name:
            survey = self.write(Path(name), seed)
            return load_dataset(prepare(survey, out=Path(name) / "data", progress=False))


def ensemble(study: Study) -> Results:
    return study.run("outside_skies", OutsideSurvey(), COUNT, verdict)


def fields(study: Study) -> dict[str, str]:
    found = ensemble(study)
    pulls = (found["r"] - TRUE_R) / found["sigma_r"]
    own = partial(litebird, "d1s1", TRUE_R, 70, LMAX)
    bias = study.kept("forecasts", "outside_skies", lambda: forecast(own()).bias_r)
    return {
        "outside_forecast": f"{1e3 * (TRUE_R + bias):.2f}",
        "outside_skies": f"{found['r'].size} skies with r = {TRUE_R} give 10³ r = "
        f"{spread(found['r'])}, a bias of {offset(found['r'], TRUE_R)}σ. The errors of `fit` "
        f"average {1e3 * found['sigma_r'].mean():.2f}, and {np.mean(abs(pulls) < 1.96):.0%} of its "
        f"95% intervals hold the input. τ = {spread(found['tau'], 1, 4)}, for {TRUE_TAU}.",
    }
