"""Quick stand-ins for theory codes and for other likelihoods."""

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theories.cosmo import BoltzmannBase
from cobaya.theory import Theory

from cobaya_deltamap.physics.cmb import reference_spectra, run_camb


def table(r):
    ee, bb = reference_spectra().total(r, 1.0)
    return {"ell": np.arange(ee.size), "ee": ee, "bb": bb}


class Table(Theory):
    """The shipped spectra, total and scalar."""

    params = {"r": None}

    def calculate(self, state, want_derived=True, **params):
        state["r"] = params["r"]

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return table(self.current_state["r"])

    def get_lensed_scal_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return table(0.0)


class NoTensors(Table):
    def calculate(self, state, want_derived=True, **params):
        state["r"] = 0.0


class TotalOnly(BoltzmannBase):
    """Like CLASS: total spectra only, from whichever parameters nothing else claims."""

    extra_args = {}

    def calculate(self, state, want_derived=True, **params):
        state["r"] = params["r"]

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return table(self.current_state["r"])


class WithoutR(Theory):
    params = {"x": 1.0}

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return table(0.1)


class BB80(Likelihood):
    """Reports the B-mode power that it is given."""

    def get_requirements(self):
        return {"Cl": {"bb": 2500}}

    def logp(self, **params):
        return self.provider.get_Cl(ell_factor=True)["bb"][80]


class LikeMFLike(Likelihood):
    """Owns the names of the foreground parameters, with other priors."""

    params = {name: {"prior": {"min": -9, "max": 30}} for name in ("beta_s", "beta_d", "T_d")}

    def logp(self, **params):
        return params["T_d"]


class Unlensed(Table):
    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        found = table(self.current_state["r"])
        return found | {"bb": found["bb"] - table(0.0)["bb"]}


class TiltedWithoutTensors(Theory):
    """Takes r, and responds only to another parameter."""

    params = {"r": None, "ns": None}

    def calculate(self, state, want_derived=True, **params):
        state["ns"] = params["ns"]

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return {name: self.current_state["ns"] * values for name, values in table(0.0).items()}


class PowerLaws(Theory):
    """Primordial spectra for CAMB's `external_primordial_pk`."""

    params = {"r": None}

    def get_primordial_scalar_pk(self):
        return {"kmin": 1e-6, "kmax": 100, "Pk": np.full(50, 2.1e-9)}

    def get_primordial_tensor_pk(self):
        return {"kmin": 1e-6, "kmax": 100, "Pk": np.full(50, 2.1e-9 * self.provider.get_param("r"))}


class OneRun:
    """Stands in for FastCAMB's table, which has its own tests."""

    error = 0.0

    def __init__(self, settings, free, lmax):
        self.free, self.lmax = free, lmax

    def __call__(self, **values):
        return run_camb({}, self.lmax)
