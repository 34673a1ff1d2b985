"""CMB polarization spectra: the paper's cosmology, from a shipped table or from CAMB."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError

PAPER_COSMOLOGY = {
    "ombh2": 0.02226,
    "omch2": 0.1186,
    "H0": 67.81,
    "tau": 0.066,
    "As": 2.137e-9,
    "ns": 0.9677,
}
FIRAS_TEMPERATURE = 2.7255  # K, which turns CAMB's relative spectra into µK²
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


def polarization(spectra: Mapping[str, Array], lmax: int) -> Spectra:
    """EE and BB from the result of `run_camb`."""
    parts = (spectra[key][: lmax + 1, 1:3].T for key in ("lensed_scalar", "tensor"))
    return Spectra(*(part * (1e6 * FIRAS_TEMPERATURE) ** 2 for part in parts))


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
    if reserved := {"r", "At", "WantTensors"} & set(settings):
        raise InputError(f"Remove {', '.join(sorted(reserved))} from the cosmology: r is free.")
    if settings.get("nt", 0) is None:
        raise InputError("Spectra that r rescales need a fixed `nt`, not n_t = -r/8.")
    try:
        params = camb.set_params(**{**cosmology, **defaults, **settings}, r=1.0, WantTensors=True)
        spectra = camb.get_results(params).get_cmb_power_spectra(lmax=lmax, raw_cl=True)
    except Exception as error:  # CAMB has no common base class for its errors
        raise InputError(f"CAMB cannot compute the cosmology {dict(settings)}: {error}") from error
    return {**spectra, "T_cmb": np.array(params.TCMB)}
