"""Map units in their usual spellings."""

import re
from dataclasses import dataclass

from ..errors import InputError
from ..physics.bands import Band

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_TEMPERATURE = re.compile(
    r"(?P<prefix>|m|milli|u|mu|micro|n)k(?:elvin)?"
    r"(?:(?P<cmb>t?cmb|thermo(?:dynamic)?)|(?P<rj>rj|rayleighjeans|antenna|ant|brightness|b))?"
)
_INTENSITY = re.compile(r"(?P<prefix>M|m|k|)(?i:jy(?:/sr|/steradian|sr-1))")


@dataclass(frozen=True)
class Unit:
    """`scale` µK or MJy/sr. `kind` is "cmb", "rj", "intensity", or None for a bare temperature."""

    scale: float
    kind: str | None

    def to_microkelvin(self, band: Band) -> float:
        """The factor to µK_CMB. A bare temperature is thermodynamic."""
        if self.kind == "rj":
            return self.scale * band.cmb_per_rayleigh_jeans()
        return self.scale * (band.cmb_per_megajansky() if self.kind == "intensity" else 1.0)

    def agrees_with(self, other: "Unit") -> bool:
        kinds = {self.kind, other.kind}
        return self.scale == other.scale and (
            len(kinds) == 1 or (None in kinds and "intensity" not in kinds)
        )


def parse_unit(text: str, where: str, *, squared: bool = False) -> Unit:
    """Read a unit such as uK_CMB, "mK, thermodynamic", K_RJ or MJy/sr, or its square."""
    plain = re.sub("[µμ]", "u", text)
    if squared:
        plain, found = re.subn(r"(\^|\*\*)?[2²]", "", plain)
        if not found:
            raise InputError(f"{where}: {text!r} is not the unit of a variance, such as uK_CMB^2.")
    plain = re.sub(r"[\s_,(){}\[\]^*$\\.]", "", plain)
    if match := _INTENSITY.fullmatch(plain):
        # mJy/sr is no unit of CMB maps, and more likely MJy/sr in the wrong case: not guessed.
        scale = {"M": 1.0, "k": 1e-3, "": 1e-6}.get(match["prefix"])
        if scale:
            return Unit(scale, "intensity")
    elif match := _TEMPERATURE.fullmatch(plain.lower().replace("-", "")):
        kind = "cmb" if match["cmb"] else "rj" if match["rj"] else None
        return Unit(_PREFIXES[match["prefix"]], kind)
    raise InputError(
        f"{where}: unknown unit {text!r}. Use K, mK or uK followed by _CMB or _RJ, or MJy/sr."
    )
