"""The table of what each channel of a survey was taken to be."""

from collections.abc import Sequence

from cobaya_deltamap.base.columns import aligned
from cobaya_deltamap.files.maps.conventions import FRAME_NAMES
from cobaya_deltamap.files.maps.covariances import CovarianceFile
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.files.section import Section
from cobaya_deltamap.files.tables.bandpasses import describe_band

from .noise_maps import noise_columns
from .observation import Observation, stated_fwhm

_TITLES = ("channel", "columns", "units", "ordering", "frame", "sign of U", "band", "beam", "noise")


def describe_channel(top: Section, entry: Section, seen: Observation, file: MapFile) -> list[str]:
    """One row, with * after what neither the header nor the survey states."""
    columns = file.stokes_columns()
    unit = file.unit(columns[0], quiet=True)[0]
    return [
        seen.channel.name,
        ",".join(columns),
        _marked(str(unit), unit.kind or "units" in file.hints.values),
        "NESTED" if file.nested else "RING",
        _marked(FRAME_NAMES[seen.frame], file.frame),
        _marked(file.convention or "COSMO", file.convention),
        _marked(*describe_band(entry, seen.channel.band)),
        _beam(top, entry, seen),
        _noise(entry, seen),
    ]


def tabulate(rows: Sequence[Sequence[str]], mask: MapFile | None) -> str:
    """The rows of `describe_channel` under their titles, and a line on the mask."""
    lines = aligned([_TITLES, *rows])
    if mask:
        frame = _marked(FRAME_NAMES[mask.frame or "G"], mask.frame)
        columns, ordering = " and ".join(mask.mask_columns), "NESTED" if mask.nested else "RING"
        lines.append(f"Mask: {mask.path.name}, column {columns}, {ordering}, {frame}")
    if any("*" in line for line in lines):
        lines.append("* assumed: neither the file nor the survey says. State it if it is wrong.")
    return "\n".join(lines)


def _marked(text: str, stated: object) -> str:
    return text if stated else f"{text}*"


def _beam(top: Section, entry: Section, seen: Observation) -> str:
    parts = []
    if "beam" in entry:
        parts.append("table")
    elif fwhm := stated_fwhm(top, entry):
        parts.append(f"{fwhm:g}'")
    parts += ["cosine"] * ("cosine_window" in entry or "cosine_window" in top)
    stated = parts or "fwhm_arcmin" in entry or "fwhm_arcmin" in top
    return " + ".join([*(parts or [_marked("none", stated)]), *["pixel"] * seen.pixel_window])


def _noise(entry: Section, seen: Observation) -> str:
    if seen.hits:
        return "hits " + ",".join(noise_columns(seen.hits, hits=True))
    if seen.variance:
        names = noise_columns(seen.variance, hits=False)
        unit, power = seen.variance.unit(names[0], quiet=True)
        return f"{','.join(names)} in {unit}" + f"^{power}" * (power != 1)
    if isinstance(seen.covariance, CovarianceFile):
        return f"matrix {seen.covariance.description}"
    if "noise_spectrum" in entry:
        return "spectrum"
    return f"{seen.channel.noise.level:g} uK arcmin" + " + knee" * ("knee_ell" in entry)
