"""All that differs between tables of beams, noise spectra and transfer functions."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.units import find_power

from .multipole_axis import ELL
from .table import OTHER, Table, Vocabulary

log = logging.getLogger("cobaya_deltamap")

E, B, BOTH, LEAKAGE = "E", "B", "both", "leakage"
_CROSS = "te|tb|eb|et|bt|be|[gc] [tg]"
_SCALED = re.compile(r"\bD_?\{?\\?(?:ell|l|ℓ)\b|\(\\?(?:ell|l|ℓ) ?\+ ?1\)")
_TO = " ?(?:to|2)? ?"


@dataclass(frozen=True)
class Kind:
    """`titles` tell the columns, and `scale` gives the factor for the unit of one.

    Values are interpolated along straight lines: against `abscissa(ℓ)`, and in their logarithm if
    they must be `positive`. They are continued down to `at_zero` at ℓ = 0, or else flat. `fields`
    is the number of untitled columns that can be read, and `quantity` names the values. They
    must be below `largest`.
    """

    quantity: str
    titles: Vocabulary
    abscissa: Callable[[Array], Array]
    positive: bool
    at_zero: float | None
    fields: int
    example: str
    largest: float = np.inf
    scale: Callable[[Table, int], float] = lambda table, position: 1.0

    @property
    def valid(self) -> str:
        """What a cell must hold, in words."""
        return "positive number" if self.positive else f"finite number below {self.largest:g}"


def to_microkelvin_squared(table: Table, position: int) -> float:
    """The factor for a column of C_ℓ. One that says it holds D_ℓ is refused."""
    text = table.units[position] if table.units else ""
    if _SCALED.search(text):
        raise InputError(f"{table.path}: it holds D_ℓ. Divide by ℓ(ℓ+1)/2π to give C_ℓ.")
    if _SCALED.search(" ".join(table.notes)):
        log.warning("%s: its comments speak of D_ℓ, but it is read as C_ℓ. Check that.", table.path)
    found = find_power(re.sub(r"\b(?:sr|rad\^?2|double|float|real|null)\b|·", "", text))
    if found and found[1] == 2 and found[0].kind in (None, "cmb"):
        return found[0].scale ** 2
    if found or re.search(r"K|Jy|arcmin", text):
        raise InputError(f"{table.path}: C_ℓ must be in a unit such as uK_CMB^2 sr, not {text!r}.")
    return 1.0


BEAM = Kind(
    quantity="the polarized b_ℓ (not its square)",
    titles=(
        (OTHER, rf"{_CROSS}|[bw] ?{ELL}? ?[2²]|squared"),
        (B, rf"^b$|b ?b|curl|(?:b ?{ELL}|beam) b|b (?:modes?|beam)"),
        (E, r"e|ee|grad|gradient|p|pol|polari[sz](?:ation|ed)"),
        ("T", r"t|tt|temperature|intensity"),
        (BOTH, rf"[bw] ?{ELL}|beam\w*|window|transfer|nominal"),
    ),
    abscissa=lambda ell: ell * (ell + 1),  # exact for a Gaussian
    positive=True,
    at_zero=1.0,
    fields=1,
    example="E",
)
NOISE_SPECTRUM = Kind(
    quantity="N_ℓ (not D_ℓ), or its EE and BB",
    titles=(
        (OTHER, rf"{_CROSS}|t|tt|temperature|[cn]{ELL}tt|d ?{ELL}\w*|{ELL} {ELL} 1"),
        (E, rf"e|(?:[cn]{ELL})?ee|grad|gradient"),
        (B, rf"b|(?:[cn]{ELL})?bb|curl"),
        (BOTH, rf"[cn] ?{ELL}|n|noise|power|spectrum|p|pol|polari[sz]ation"),
    ),
    abscissa=lambda ell: np.log(np.maximum(ell, 1)),  # exact for a power law
    positive=True,
    at_zero=None,
    fields=2,
    example="[EE, BB]",
    scale=to_microkelvin_squared,
)
TRANSFER_FUNCTION = Kind(
    quantity="the transfer function, or its EE and BB",
    titles=(
        (LEAKAGE, rf"(?:ee{_TO}bb|bb{_TO}ee|e to b|b to e)"),
        (OTHER, rf"{_CROSS}|t(?! {ELL}$)|tt(?:{_TO}tt)?|temperature|sqrt|squared"),
        (E, rf"e|(?:[ft]{ELL}?|tf)?ee(?:{_TO}ee)?|grad|gradient"),
        (B, rf"b|(?:[ft]{ELL}?|tf)?bb(?:{_TO}bb)?|curl"),
        (BOTH, rf"[ft] ?{ELL}|f|tf|transfer\w*|filter\w*"),
    ),
    abscissa=lambda ell: ell,
    positive=False,
    at_zero=0.0,
    fields=1,
    example="[EE, BB]",
    largest=1.5,
)
