"""Which cosmological parameters are free beside r, and the values of the others."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.base.parameters import LENSING, OPTICAL_DEPTH, SCALAR_AMPLITUDE

from .cmb import PAPER_COSMOLOGY, damped_amplitude, full_cosmology, optical_depth, overridden

FREEABLE = {p.name: p for p in (OPTICAL_DEPTH, SCALAR_AMPLITUDE, LENSING)}
FACTORS = (SCALAR_AMPLITUDE.name, LENSING.name)
"""Those that multiply CAMB's spectra. Each is 1 unless it is free or has a value."""
_LARGEST = {"As": 1e-7, "tau": 1.0, "ombh2": 1.0, "omch2": 1.0}
_AMPLITUDE = "As exp(-2 tau)"


@dataclass(frozen=True)
class CosmologicalModel:
    """`values` has s, `A_lens` and the arguments of `camb.set_params` that are not the paper's.

    A free τ varies at the A_s exp(−2τ) of `values`. The default is the paper's model.
    """

    free: tuple[str, ...] = ("s",)
    values: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.free:
            choose("free cosmological parameter", name, FREEABLE)
        object.__setattr__(self, "free", tuple(name for name in FREEABLE if name in self.free))

    def updated(self, changes: Mapping[str, Any]) -> "CosmologicalModel":
        """With the values in `changes`, each of which fixes its parameter, unless the key `free`
        lists the free ones anew."""
        values = {name: value for name, value in changes.items() if name != "free"}
        for name in values.keys() & {*FACTORS, *PAPER_COSMOLOGY}:
            _check_number(name, values[name])
        fixed = {"tau" if name == "zrei" else name for name in values}
        free = changes.get("free", [name for name in self.free if name not in fixed]) or []
        free = [
            name
            for name in (free if isinstance(free, list | tuple) else [free])
            if name not in ("none", "r")
        ]
        return CosmologicalModel(tuple(free), overridden(self.values, values))

    def freeing(self, *names: str, instead_of: Collection[str] = ()) -> "CosmologicalModel":
        """With these parameters free too, and those of `instead_of` at 1."""
        free = [name for name in self.free if name not in instead_of]
        values = {name: value for name, value in self.values.items() if name not in instead_of}
        return CosmologicalModel((*free, *names), values)

    def record(self) -> dict[str, Any]:
        """The key `cosmology` of a dataset, from which `updated` makes the model again."""
        return {"free": list(self.free), **self.values}

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `camb.set_params` that differ from the paper's."""
        paper = full_cosmology({})
        return {k: v for k, v in self.values.items() if k not in FACTORS and paper.get(k) != v}

    @property
    def beyond_reionization(self) -> dict[str, Any]:
        """The `settings` that stay as they are when τ varies."""
        return {k: v for k, v in self.settings.items() if k not in ("tau", "zrei", "As")}

    def value(self, name: str) -> float:
        """That of s, τ or `A_lens`. If it is free, a fit starts there."""
        return float(self.values.get(name, 1) if name in FACTORS else optical_depth(self.settings))

    def holding(self, values: Mapping[str, float]) -> "CosmologicalModel":
        """With those of s, `A_lens` and a free τ that are among `values` fixed there."""
        changes = {name: values[name] for name in {*self.free, *FACTORS} & values.keys()}
        if "tau" in changes:
            changes["As"] = damped_amplitude(self.settings) * math.exp(2 * changes["tau"])
        free = tuple(name for name in self.free if name not in changes)
        return CosmologicalModel(free, overridden(self.values, changes))

    def for_b_modes(self) -> "CosmologicalModel":
        """B modes alone cannot tell s from `A_lens`, so s is 1 if both are free."""
        return self.freeing(instead_of=["s"]) if set(FACTORS) <= set(self.free) else self

    def agrees_with(self, other: "CosmologicalModel") -> bool:
        """Whether the two are the same model, to the digits that a run file has."""
        ours, theirs = self._assumptions(), other._assumptions()
        return (self.free, ours.keys()) == (other.free, theirs.keys()) and all(
            math.isclose(a, b, rel_tol=1e-4) if type(a) is type(b) is float else a == b
            for a, b in ((ours[name], theirs[name]) for name in ours)
        )

    def __str__(self) -> str:
        values = [
            f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in self._assumptions().items()
        ]
        verb = "are" if self.free else "alone is"
        return f"{_listed(['r', *self.free])} {verb} free. Assumes {_listed(values)}"

    def _assumptions(self) -> dict[str, Any]:
        settings = self.settings
        if "tau" in self.free:
            found = {_AMPLITUDE: damped_amplitude(settings)}
        else:
            found = {"tau": optical_depth(settings), "As": full_cosmology(settings)["As"]}
        factors = {name: self.value(name) for name in FACTORS if name not in self.free}
        if factors.get(LENSING.name) == 1:
            del factors[LENSING.name]
        return found | factors | self.beyond_reionization


def _check_number(name: str, value: Any) -> None:
    if type(value) is bool or not (isinstance(value, int | float) and math.isfinite(value)):
        hint = f" To fit it, write `free: [{name}]`." * (name in FREEABLE)
        raise InputError(f"{name} must be a plain number, not {value!r}.{hint}")
    if value < 0 or (value == 0 and name != LENSING.name):
        raise InputError(f"{name} must be positive, not {value:g}.")
    if name in _LARGEST and value > _LARGEST[name]:
        raise InputError(
            f"{name} = {value:g} is far too large. It is about {PAPER_COSMOLOGY[name]}."
        )


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
