"""The options of the posterior, with their defaults and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from cobaya_deltamap.base.errors import InputError, choose

PARTS = ("exact", "wavelet", "spectra")
"""Those that a dataset can have, from format 2 on."""
CHOICES = {
    "determinant": ("marginal", "profile", "cleaned"),
    "foreground_prior": ("flat", "modulated"),
    "space": ("pixel", "harmonic"),
    "path": ("auto", "dense"),
    "parts": ("all", *PARTS),
}
_RANGES = {"reference_r": (0.0, 1.0), "prior_slope": (-8.0, 2.0), "sky_fraction": (1e-3, 1.0)}


@dataclass(frozen=True)
class Options:
    """The choices that define a posterior. docs/likelihood.md describes them."""

    foregrounds: Mapping[str, Any] | str | None = None
    determinant: str = "marginal"
    reference_r: float = 0.0
    foreground_prior: str = "flat"
    prior_slope: float = -2.0
    expansion_order: int | Literal["all"] = 1
    space: str = "pixel"
    sky_fraction: float = 1.0
    path: str = "auto"
    parts: str = "all"

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            choose(name, getattr(self, name), known)
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if not isinstance(value, int | float) or not low <= value <= high:
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
                )
        if str(self.expansion_order) not in ("1", "2", "all") or self.expansion_order in ("1", "2"):
            raise InputError(f"expansion_order must be 1, 2 or all, not {self.expansion_order!r}.")
        if self.expansion_order == "all" and not self.modulated:
            raise InputError(
                "`expansion_order: all` needs `foreground_prior: modulated`. With flat priors "
                "each order takes channels of its own."
            )
        if self.sky_fraction != 1 and self.space != "harmonic":
            raise InputError("sky_fraction applies to harmonic space. Otherwise, use a mask.")
        if self.path == "dense" and self.space == "harmonic":
            raise InputError("The dense path exists only in pixel space. Set `path: auto`.")
        if self.modulated and self.determinant != "marginal":
            raise InputError(
                "The modulated prior needs `determinant: marginal`. The other determinants go "
                "with `foreground_prior: flat`."
            )

    @classmethod
    def for_parts(cls, parts: Sequence[str], given: Mapping[str, Any]) -> "Options":
        """The `given` options, with the defaults of a dataset that has these `parts`.

        Format 1 has none. The result names the part in use, if there is only one.
        """
        for name in given:
            choose("option", name, cls.names())
        stated = {name: value for name, value in given.items() if value is not None}
        chosen = choose("parts", stated.get("parts", "all"), CHOICES["parts"])
        if chosen not in ("all", *parts):
            raise InputError(
                f"This dataset has no {chosen} part. Leave out `parts`, or prepare data that have "
                "it. Maps then need multipoles that include it, and no --nside."
            )
        if not parts:
            return cls(**stated)
        stated["parts"] = parts[0] if len(parts) == 1 else chosen
        prior = stated.setdefault("foreground_prior", "modulated")
        stated.setdefault("expansion_order", "all" if prior == "modulated" else 1)
        options = cls(**stated)
        if options.space != "pixel":
            raise InputError(
                "`space` has no meaning for a dataset of format 2 or 3, which holds no pixels. "
                "Leave it out, or prepare maps with --nside."
            )
        if options.parts != "exact" and options.determinant != "marginal":
            raise InputError(
                "Products between channels need `determinant: marginal`. The others are for maps, "
                "as with `parts: exact`."
            )
        return options

    @classmethod
    def names(cls) -> list[str]:
        return [option.name for option in fields(cls)]

    @property
    def modulated(self) -> bool:
        return self.foreground_prior == "modulated"

    @property
    def fits_moments(self) -> bool:
        """Whether the parts in use all fit the moments of the spectra themselves."""
        return self.parts in ("wavelet", "spectra")

    @property
    def chi2_fits_indices(self) -> bool:
        """Whether χ² is the paper's, whose minimum estimates the mean spectral parameters."""
        return self.parts != "spectra"
