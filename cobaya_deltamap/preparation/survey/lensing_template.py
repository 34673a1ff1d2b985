"""A survey's `lensing_template`: a Q/U map without a beam, and the table of its spectra."""

from dataclasses import dataclass, replace
from pathlib import Path

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.delensing import TemplateSpectra
from cobaya_deltamap.files.maps.conventions import CONVENTION_KEYS, Hints
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.tables.template_spectra import (
    TABLE_KEYS,
    TEMPLATE_KEY,
    read_template_spectra,
)
from cobaya_deltamap.physics.bands import Band


@dataclass(frozen=True, eq=False)
class LensingTemplate:
    """The header of its map, and the `spectra` from the file `table`."""

    file: MapFile
    spectra: TemplateSpectra
    table: Path

    @classmethod
    def open(cls, top: Section) -> "LensingTemplate":
        """The survey's ordering, frame and sign of U hold for it, but not the channels' units."""
        section = top.section(TEMPLATE_KEY, ("map", *CONVENTION_KEYS, *TABLE_KEYS))
        own = Hints.of(section)
        shared = {key: value for key, value in Hints.of(top).values.items() if key != "units"}
        hints = replace(own, values=shared | {**own.values})
        file = MapFile.open(section.file("map"), hints)
        if not any(file.columns.values()):
            file = replace(file, hints=replace(hints, values={"units": "uK_CMB", **hints.values}))
        for name in file.stokes_columns():
            if (unit := file.unit(name, quiet=True)[0]).kind not in (None, "cmb"):
                raise InputError(
                    f"{file.path}: a lensing template has no frequency, so it cannot be in {unit}. "
                    "Convert it to uK_CMB."
                )
        return cls(file, read_template_spectra(section), section.file("spectra"))

    def read(self) -> Array:
        """Q and U in µK_CMB, with NaN where it has no value. Any band gives the same."""
        return self.file.read_qu(Band.top_hat(100.0), quiet=True)
