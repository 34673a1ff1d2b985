"""A survey of cross-spectra that `analyze` takes in seconds."""

from pathlib import Path

from cobaya_deltamap import SpectraSimulation, analyze

NAME = "<i>&amp;$\\x{$"
CHANNELS = [
    {"frequency": nu, "noise": noise, "fwhm_arcmin": 30, "name": NAME if nu == 95 else f"{nu}GHz"}
    for nu, noise in [(30, 60), (95, 5), (150, 5), (220, 15), (350, 100)]
]
SHORT = {"max_samples": 100, "seed": 0, "measure_speeds": False}
LOOSE = SHORT | {"max_samples": 5000, "Rminus1_stop": 1, "Rminus1_cl_stop": 2, "learn_every": 120}
LOOSE |= {"callback_function": "import_module('cobaya_deltamap').long_steps"}


def simulation(r=0.05, channels=CHANNELS, mask=0.1):
    return SpectraSimulation(channels, r=r, mask=mask, lmin=30, lmax=74)


def again(out="out", mcmc=LOOSE, **options):
    return analyze("in/survey.yaml", out=out, mcmc=mcmc, progress=False, **options)


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
