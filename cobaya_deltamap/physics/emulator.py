"""CAMB's spectra as functions of τ, A_s, n_s and n_t, interpolated between a few runs.

Lensing is costly and hardly depends on τ; reionization is cheap and linear in A_s. So with
D = exp(−2(τ − τ₀)) the scalar spectra are split as

    C(τ, A_s, n_s) = D [ C(τ₀, A_s, n_s) + A_s ΔU(τ, n_s) + A_s² ΔL(τ, n_s) ].

ΔU and ΔL are the changes from τ₀ in the unlensed spectra and in their lensing, over D. They matter
only on large scales, so each node in τ takes one short run for them and one for the tensors. The
transfer functions of a run serve every n_s and n_t.
"""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError

from .camb_cache import kept_result
from .cmb import (
    LENSING_LMAX,
    camb_errors,
    camb_params,
    compute_spectra,
    full_cosmology,
    run_camb,
    spectra_of,
)
from .interpolation import Axis, Cell, interpolate

log = logging.getLogger("cobaya_deltamap")

AXES = {
    "tau": Axis([0.0095, 0.1505, 0.3], 19, power=0.5),
    "As": Axis(1.7e-9 * 1.6 ** np.arange(-3, 5), 3, power=0),
    "ns": Axis(0.89 + 0.16 * np.arange(-3, 5), 3),
    "nt": Axis(np.arange(-5.25, 5.3, 0.5), 8),
}
TOLERANCE = 5e-3
"""On the relative error of any one C_ℓ, in the check against an exact run."""

_REIONIZATION_LMAX = 300
_LENSED_BUMP_LMAX = 150
_CHEAP_NS_NODES = 5
_CHECK_AT = {"tau": 0.33, "As": 0.7, "ns": 0.7, "nt": 0.57}  # of the way through a cell: no node
# The scalar table has the columns TT, EE, BB, TE lensed; the same unlensed; and φφ, φT, φE.
_SCALARS = {
    "lensed_scalar": slice(4),
    "unlensed_scalar": slice(4, 8),
    "lens_potential": slice(8, 11),
}
_CMB_LEGS = np.array([2] * 8 + [0, 1, 1])  # each is damped by exp(−τ)
_AUTO, _CROSS = [0, 1, 2, 4, 5, 8], [3, 7, 9, 10]
_FACTORS = ([0, 4, 8, 8], [1, 5, 4, 5])  # the two auto-spectra of each cross-spectrum


class Emulator:
    """Gives what `run_camb` gives for `settings` and any values of the parameters in `free`.

    The cells of `AXES` are tabulated when first needed, and kept on disk. Each is checked against
    an exact run. Outside them CAMB itself runs. `error` is what the check found in the cell of the
    default cosmology, which is tabulated at once.
    """

    def __init__(self, settings: Mapping[str, Any], free: Collection[str], lmax: int) -> None:
        if "tau" in free and "zrei" in settings:
            raise InputError("tau cannot be free while zrei is fixed. Remove zrei.")
        self.free, self.lmax = tuple(name for name in AXES if name in free), lmax
        self._settings = {k: v for k, v in settings.items() if k not in self.free}
        self._base = {"tau": 0.0} | full_cosmology(self._settings)
        self._reach = max(lmax, LENSING_LMAX)  # so that one table serves every dataset
        self._params = camb_params(self._settings, self._reach)
        self._sources = cache(self._run_sources)
        self._large_scales, self._waves = cache(self._run_large_scales), cache(self._run_tensors)
        self._lensed, self._tensors, self._changes = map(
            self._kept, (self._tabulate_lensed, self._tabulate_tensors, self._tabulate_changes)
        )
        self._errors: dict[tuple[Cell, ...], float] = {}
        self._warned = self._announced = False
        cells = self._cells(self._base)
        assert cells
        self.error = self._error(cells)
        if not self.error <= TOLERANCE:
            raise InputError(
                f"The interpolated spectra miss an exact CAMB run by {self.error:.2%} with the "
                f"cosmology {self._settings}. Use Cobaya's `camb` for this model."
            )

    def __call__(self, **values: float) -> dict[str, Array]:
        point = self._base | values
        cells = self._cells(point)
        if cells and self._error(cells) <= TOLERANCE:
            return self._interpolate(point, cells)
        if not self._warned:
            self._warned = True
            log.warning(
                "The spectra cannot be interpolated at %s. There, and at any other such point, "
                "CAMB runs in full, which takes seconds. Narrow the priors if that is too slow.",
                values,
            )
        return compute_spectra(self._settings | values, self.lmax)

    def _kept(self, tabulate: Callable[[Cell, Cell], Array]) -> Callable[[Cell, Cell], Array]:
        """`tabulate` up to `lmax`, from memory or from the disk where it can be."""

        def compute(cells: tuple[Cell, ...]) -> dict[str, Array]:
            if not self._announced:
                self._announced = True
                log.info("Tabulating CAMB's spectra for this cosmology. It can take half a minute.")
            return {"table": tabulate(*cells)}

        @cache
        def table(*cells: Cell) -> Array:
            what = f"{tabulate.__name__} to {self._reach} in {cells}"
            settings = full_cosmology(self._settings)
            found = kept_result(what, settings, lambda: compute(cells))
            return np.ascontiguousarray(found["table"][:, : self.lmax + 1])

        return table

    def _cells(self, point: Mapping[str, float]) -> dict[str, Cell] | None:
        cells = {}
        for name, axis in AXES.items():
            value = point[name]
            if not (cell := axis.cell(value) if name in self.free else Cell(value, value, 1)):
                return None
            cells[name] = cell
        return cells

    def _error(self, cells: Mapping[str, Cell]) -> float:
        """The largest relative error of the auto-spectra, at a point between the nodes."""
        key = (cells["tau"], cells["As"], cells["ns"])  # n_t enters as a pure power law
        if key not in self._errors:
            values = {name: cells[name].at(_CHECK_AT[name]) for name in self.free}
            exact = run_camb(self._settings | values, self.lmax)
            with camb_errors(self._settings):
                found = self._interpolate(self._base | values, cells)
            pairs = [
                (found[kind][:count, :columns], exact[kind][:count, :columns])
                for kind, count, columns in (
                    ("lensed_scalar", None, 3),
                    ("lens_potential", None, 1),
                    ("tensor", 500, 3),
                )
            ]
            self._errors[key] = float(
                np.max([abs(a[b > 0] / b[b > 0] - 1).max(initial=0) for a, b in pairs])
            )
        return self._errors[key]

    def _interpolate(
        self, point: Mapping[str, float], cells: Mapping[str, Cell]
    ) -> dict[str, Array]:
        tau, amplitude, ns, nt = cells.values()
        place = {name: (cell, point[name]) for name, cell in cells.items()}
        scalars = _decode(interpolate(self._lensed(amplitude, ns), place["As"], place["ns"]))
        damping, factor = self._damping(point["tau"]), point["As"] / self._base["As"]
        if tau.count > 1:
            finer = replace(ns, count=_CHEAP_NS_NODES) if ns.count > 1 else ns
            change = interpolate(self._changes(tau, finer), place["tau"], (finer, point["ns"]))
            change[:, :4] = change[:, 4:8] + factor * change[:, :4]
            scalars[: len(change)] += factor * change
            scalars *= damping**_CMB_LEGS
        params = self._params
        if params.InitPower.tensor_parameterization == "tensor_param_rpivot":
            pivots = params.InitPower.pivot_tensor / params.InitPower.pivot_scalar
            factor *= pivots ** (point["ns"] - self._base["ns"])
        tensors = (
            factor * damping**2 * interpolate(self._tensors(tau, nt), place["tau"], place["nt"])
        )
        return {
            **{kind: scalars[:, columns] for kind, columns in _SCALARS.items()},
            "tensor": np.pad(tensors, ((0, self.lmax + 1 - len(tensors)), (0, 0))),
            "T_cmb": np.array(params.TCMB),
        }

    def _damping(self, tau: float) -> float:
        return float(np.exp(self._base["tau"] - tau))

    def _tabulate_lensed(self, amplitude: Cell, ns: Cell) -> Array:
        rows = []
        for a, n in product(amplitude.nodes, ns.nodes):
            spectra = spectra_of(self._with_power(self._sources(), As=a, ns=n), self._reach)
            rows.append(_encode(np.hstack([spectra[kind] for kind in _SCALARS])))
        return np.array(rows)

    def _tabulate_changes(self, tau: Cell, ns: Cell) -> Array:
        """ΔL in the lensed columns and ΔU in the others."""
        lmax = _REIONIZATION_LMAX

        def undamped(t: float, n: float) -> Array:
            results = self._with_power(self._large_scales(t), ns=n)
            unlensed = results.get_unlensed_scalar_cls(lmax, raw_cl=True)
            lensed = results.get_lensed_scalar_cls(_LENSED_BUMP_LMAX, raw_cl=True)
            lensing = np.zeros_like(unlensed)
            lensing[: len(lensed)] = lensed - unlensed[: len(lensed)]
            potential = results.get_lens_potential_cls(lmax, raw_cl=True)
            return np.hstack([lensing, unlensed, potential]) / self._damping(t) ** _CMB_LEGS

        central = {n: undamped(self._base["tau"], n) for n in ns.nodes}
        return np.array([undamped(t, n) - central[n] for t, n in product(tau.nodes, ns.nodes)])

    def _tabulate_tensors(self, tau: Cell, nt: Cell) -> Array:
        lmax = min(self._reach, self._params.max_l_tensor)
        return np.array(
            [
                self._with_power(self._waves(t), nt=n).get_tensor_cls(lmax, raw_cl=True)
                / self._damping(t) ** 2
                for t, n in product(tau.nodes, nt.nodes)
            ]
        )

    def _with_power(self, results: Any, **values: float) -> Any:
        for name in ("As", "ns", "nt"):
            setattr(results.Params.InitPower, name, values.get(name, self._base[name]))
        results.power_spectra_from_transfer()
        return results

    def _run_sources(self) -> Any:
        """The sources at τ₀, from which non-linear lensing follows for any primordial spectrum."""
        import camb

        return camb.get_transfer_functions(self._params.copy(), only_time_sources=True)

    def _run_large_scales(self, tau: float) -> Any:
        import camb

        params = self._linear_params(tau)
        params.WantTensors, params.InitPower.r = False, 0.0
        params.max_l, params.max_eta_k = _REIONIZATION_LMAX + 100, 4 * _REIONIZATION_LMAX
        return camb.get_transfer_functions(params)

    def _run_tensors(self, tau: float) -> Any:
        import camb

        params = self._linear_params(tau)
        params.WantScalars = params.DoLensing = False
        return camb.get_transfer_functions(params)

    def _linear_params(self, tau: float) -> Any:
        moved = {"tau": tau} if "tau" in self.free else {}
        params = camb_params(self._settings | moved, self._reach)
        params.NonLinear, params.WantTransfer = "NonLinear_none", False
        return params


def _encode(table: Array) -> Array:
    """Logarithms and correlation coefficients, which are nearly linear in ln A_s and n_s."""
    coded, autos = np.zeros_like(table), np.maximum(table, 1e-100)
    coded[:, _AUTO] = np.log(autos[:, _AUTO])
    coded[:, _CROSS] = table[:, _CROSS] / np.sqrt(autos[:, _FACTORS[0]] * autos[:, _FACTORS[1]])
    return coded


def _decode(coded: Array) -> Array:
    table = np.zeros_like(coded)
    table[2:, _AUTO] = np.exp(coded[2:, _AUTO])
    table[:, _CROSS] = coded[:, _CROSS] * np.sqrt(table[:, _FACTORS[0]] * table[:, _FACTORS[1]])
    return table
