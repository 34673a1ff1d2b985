"""Files in formats that are not read: what each is, and how to convert it."""

import zipfile
from pathlib import Path
from typing import Any, Literal

from cobaya_deltamap.base.errors import InputError

from .text import require_file

_HDF5, _ZIP, _NPY, _EXCEL = b"\x89HDF\r\n\x1a\n", b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0"
_WRITERS = {
    "map": "healpy.write_map('new.fits', maps, nest=..., coord=..., column_units=...)",
    "table": "numpy.savetxt('new.txt', numpy.column_stack(columns), header=titles)",
    "matrix": "numpy.save('new.npy', matrix)",
}


def refuse_foreign(path: Path, content: Literal["map", "table", "matrix"]) -> None:
    """Name a format that is known by its first bytes, but cannot be read for this `content`."""
    with require_file(path).open("rb") as stream:
        start = stream.read(8)
    arrays = _archived_arrays(path) if start.startswith(_ZIP) else []
    write = f"and write the {content} with {_WRITERS[content]}"
    if start == _HDF5:
        what, remedy = "an HDF5 file", f"Load it with h5py, {write}."
        remedy += " For TOAST's maps, run toast_healpix_convert on it." * (content == "map")
    elif arrays:
        what, remedy = f"a .npz archive of {', '.join(arrays)}", f"Use numpy.load, {write}."
    elif start.startswith(_NPY) and content != "matrix":
        what, remedy = "a .npy array, which has no header", f"Use numpy.load, {write}."
    elif start.startswith((_ZIP, _EXCEL)):
        what, remedy = "a spreadsheet or a zip archive", "Save it as CSV, or unpack it."
    else:
        return
    raise InputError(f"{path}: this is {what}, and cannot be read as a {content}. {remedy}")


def refuse_flat_sky(path: Path, hdus: Any) -> None:
    """Name a FITS image that is a projection of the sky, such as the CAR maps of ACT and SO."""
    for hdu in hdus:
        if hdu.is_image and hdu.shape and (axis := str(hdu.header.get("CTYPE1", "")).strip()):
            raise InputError(
                f"{path}: this is an image in the {axis[-3:]} projection, not a HEALPix map. "
                "Convert I, Q and U together with pixell.reproject.map2healpix, and write them "
                f"with {_WRITERS['map']}. Then state the image's `polarization_convention`."
            )


def _archived_arrays(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    except zipfile.BadZipFile:
        return []
