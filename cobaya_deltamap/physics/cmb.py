"""CMB polarization spectra: the paper's cosmology, from a shipped table or from CAMB."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ..arrays import Array

PAPER_COSMOLOGY = {
    "ombh2": 0.02226,
    "omch2": 0.1186,
    "H0": 67.81,
    "tau": 0.066,
    "As": 2.137e-9,
    "ns": 0.9677,
}
REFERENCE_LMAX = 1000
LENSING_LMAX = 1500
"""Lensing B modes at ℓ < 10 come from E modes near ℓ = 1000, so a theory code must go this far."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """Raw C_ℓ in µK², each with rows EE and BB and columns from ℓ = 0.

    The sky's spectra are s·`scalar` + r·`tensor`. The scalar BB is lensing.
    """

    scalar: Array
    tensor: Array

    def total(self, r: float, s: float) -> Array:
        """EE and BB for the given amplitudes."""
        return s * self.scalar + r * self.tensor


@cache
def reference_spectra() -> Spectra:
    """The paper's cosmology, with tensors at r = 1 and n_t = 0, up to ℓ = 1000.

    It is a table, so that the reference is the same in every chain and with every CAMB version.
    """
    with resources.files(__package__).joinpath("reference_spectra.txt").open() as stream:
        table = np.loadtxt(stream).T
    table.flags.writeable = False
    return Spectra(table[1:3], table[3:5])


def run_camb(settings: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """CAMB's raw, dimensionless spectra for the paper's cosmology, updated with `settings`.

    The tensors are for r = 1. The key "T_cmb" holds the temperature in K.
    """
    import camb

    cosmology = {
        name: value
        for name, value in PAPER_COSMOLOGY.items()
        if not (name == "H0" and {"cosmomc_theta", "thetastar"} & set(settings))
        and not (name == "tau" and "zrei" in settings)
    }
    defaults = {"nt": 0.0, "lens_potential_accuracy": 4, "lmax": max(lmax, LENSING_LMAX)}
    defaults["Accuracy.AccurateBB"] = True  # as in Cobaya's CAMB when it has tensors
    params = camb.set_params(**{**cosmology, **defaults, **settings}, r=1.0, WantTensors=True)
    spectra = camb.get_results(params).get_cmb_power_spectra(lmax=lmax, raw_cl=True)
    return {**spectra, "T_cmb": np.array(params.TCMB)}
