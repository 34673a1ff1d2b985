"""What a map's header says, what its YAML entry says, and how the two are reconciled."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..errors import InputError, unknown
from .section import Section
from .units import Unit, parse_unit

log = logging.getLogger("cobaya_deltamap")

FRAME_NAMES = {"G": "galactic", "C": "equatorial", "E": "ecliptic"}
_SPELLINGS = {
    "ordering": {"ring": "RING", "nested": "NESTED", "nest": "NESTED"},
    "frame": {
        **{name: code for code, name in FRAME_NAMES.items()},
        **{"g": "G", "c": "C", "q": "C", "e": "E", "celestial": "C", "icrs": "C"},
    },
    "polarization_convention": {"cosmo": "COSMO", "healpix": "COSMO", "iau": "IAU"},
}
CONVENTION_KEYS = ("units", "columns", *_SPELLINGS)


def _stated(value: object) -> str | None:
    text = "" if value is None else str(value).strip()
    return None if text.lower() in ("", "unknown", "none", "n/a") else text


@dataclass(frozen=True)
class Hints:
    """What a YAML file states about one FITS file. `prefix` goes before the keys."""

    values: Mapping[str, str] = field(default_factory=dict)
    columns: tuple[str, ...] | None = None
    prefix: str = ""

    @classmethod
    def of(cls, *sections: Section, prefix: str = "") -> "Hints":
        """The hints in these sections, where a later one overrides an earlier one."""
        values, columns = {}, None
        for section in sections:
            for key in ("units", *_SPELLINGS):
                if prefix + key in section:
                    values[key] = section.text(prefix + key)
            if prefix + "columns" in section:
                listed = section.raw(prefix + "columns")
                if not isinstance(listed, list) or len(listed) != 2:
                    raise section.error("columns must list the names of Q and U, as in [Q1, U1].")
                columns = tuple(map(str, listed))
        return cls(values, columns, prefix)

    def settle(self, key: str, in_header: object, where: str) -> str | None:
        """The value from the header or the YAML file; None if neither has one."""
        spellings, found = _SPELLINGS[key], set()
        for text in filter(None, (_stated(in_header), self.values.get(key))):
            if text.lower() not in spellings:
                raise unknown(key, text, spellings, where)
            found.add(spellings[text.lower()])
        if len(found) > 1:
            raise self._conflict(key, in_header, where)
        return found.pop() if found else None

    def unit(
        self, in_header: object, where: str, *, squared: bool = False, quiet: bool = False
    ) -> Unit:
        """The unit from the header or the YAML file. One of them must give it."""
        texts = list(filter(None, (_stated(in_header), self.values.get("units"))))
        units = [parse_unit(text, where, squared=squared) for text in texts]
        if not units:
            example = "mK_CMB^2" if squared else "mK_CMB"
            raise InputError(
                f"{where}: the header gives no units, and they are never guessed. State them in "
                f"the YAML file, as in `{self.prefix}units: {example}`."
            )
        if not units[0].agrees_with(units[-1]):
            raise self._conflict("units", in_header, where)
        if not (quiet or units[0].kind or "units" in self.values):
            log.warning(
                "%s: reading %r as thermodynamic. Confirm with a _CMB or _RJ unit in `%sunits`.",
                where,
                texts[0],
                self.prefix,
            )
        return next((unit for unit in units if unit.kind), units[0])

    def _conflict(self, key: str, in_header: object, where: str) -> InputError:
        return InputError(
            f"{where}: conflict: the header says {str(in_header).strip()!r}, but the YAML file has "
            f"`{self.prefix}{key}: {self.values[key]}`. Remove the key, or correct the header."
        )


def settle_frames(frames: Mapping[str, str | None]) -> dict[str, str]:
    """Each file's frame. An unstated one is Galactic, unless that is in doubt."""
    foreign = [(name, frame) for name, frame in frames.items() if frame not in (None, "G")]
    for name, frame in frames.items():
        if frame is None and foreign:
            other, its_frame = foreign[0]
            raise InputError(
                f"{name}: the header gives no coordinate frame, while {other} is "
                f"{FRAME_NAMES[str(its_frame)]}. State it with `frame` for a map, or `mask_frame`."
            )
    return {name: frame or "G" for name, frame in frames.items()}
