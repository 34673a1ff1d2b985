"""Maps of hits, weights, variances and rms noise, as noise power."""

import re

import healpy as hp
import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.maps.conventions import plain_name
from cobaya_deltamap.files.maps.healpix import HITS, MapFile, noise_pattern
from cobaya_deltamap.files.units import find_power
from cobaya_deltamap.physics.windows import ARCMIN

from .observation import Observation

_POWERS = (  # what a column's name implies for the exponent of its unit; the first match counts
    (r"IVAR|INV|WEIGHT", (-2, -1)),
    (r"RMS|SIGMA|STD", (1,)),
    (r"VAR|COV", (2,)),
    (r"^(QQ|UU|QU)$", (2, -2)),
)


def read_noise_power(source: Observation, nside: int) -> tuple[Array, Array] | None:
    """For a hit or variance map: rows QQ, UU, QU of µK²·sr at `nside`, and the unobserved pixels.

    The power is for unit `level`. With hits, that is the depth of a pixel with the mean count,
    unless the noise of one hit is known.
    """
    if source.hits:
        power = _read_hits(source, source.hits)
    elif source.variance:
        power = _read_variance(source, source.variance)
    else:
        return None
    observed = np.asarray((power[:2] > 0).all(axis=0) & np.isfinite(power).all(axis=0))
    power[:, ~observed] = 0.0
    if len(power) == 3:
        file = source.hits or source.variance
        power[2] *= -1 if ((file and file.convention) or source.convention) == "IAU" else 1
    if observed.size < 12 * source.nside**2:
        observed = hp.ud_grade(observed.astype(np.float32), source.nside) > 0
    rows = [hp.ud_grade(row, nside) for row in power]
    rows += rows[:1] * (len(rows) == 1)
    return np.array(rows + [0 * rows[0]] * (len(rows) == 2)), ~observed


def noise_columns(file: MapFile, *, hits: bool) -> list[str]:
    """One column for both Q and U, or those of QQ and UU, or those of QQ, UU and QU."""
    if file.hints.columns:
        names = file.chosen_columns()
    elif hits and file.find(HITS) and not file.find("QQ"):
        names = file.find(HITS) if len(file.find(HITS)) == 1 else []
    elif len(file.columns) == 1:
        names = list(file.columns)
    else:
        qq, uu, qu = (file.find(noise_pattern(stokes)) for stokes in ("QQ?", "UU?", "QU"))
        if not (qq or uu or hits):
            qq, uu = file.find_stokes("Q"), file.find_stokes("U")
        names = qq + uu + qu if len(qq) == len(uu) == 1 and len(qu) < 2 else []
    if not 1 <= len(names) <= 3:
        raise InputError(
            f"{file.path}: cannot tell which of the columns {', '.join(file.columns)} describe the "
            f"noise. Name one, or those of QQ, UU and maybe QU, in `{file.hints.prefix}columns`."
        )
    return names


def _read_hits(source: Observation, file: MapFile) -> Array:
    names = noise_columns(file, hits=True)
    if (found := find_power(file.columns[names[0]] or "")) and found[1] == 2:
        raise InputError(f"{file.path}: its unit is that of a variance. Give it as `variance`.")
    weights = file.read(names)
    power = _invert(file, weights)
    observed = (power[:2] > 0).all(axis=0)
    if not observed.any():
        raise InputError(f"{file.path}: no pixel has been hit. Is this a hit map?")
    if source.sigma0 is not None:
        return power * source.sigma0**2 * hp.nside2pixarea(file.nside)
    return power * ARCMIN**2 * weights[:2, observed].mean()


def _read_variance(source: Observation, file: MapFile) -> Array:
    names = noise_columns(file, hits=False)
    factors, exponent = file.factors_and_power(names, source.channel.band)
    for name in names:
        allowed = next((p for form, p in _POWERS if re.search(form, plain_name(name))), None)
        if exponent not in (allowed or (exponent,)) or (len(names) == 3 and abs(exponent) == 1):
            raise InputError(
                f"{file.path}: the column {name} cannot be in a unit to the power {exponent}. An "
                "rms is in uK_CMB, a variance in uK_CMB^2 and a weight in uK_CMB^-2. Correct the "
                "header or `variance_units`."
            )
    values = file.read(names)
    if (values[:2] < 0).any() or (exponent > 0 and len(values) == 3 and _indefinite(values).any()):
        raise InputError(
            f"{file.path}: these are not variances: some are negative, or QU² > QQ·UU."
        )
    if exponent == -2 and len(names) == 3 and not file.hints.columns:
        _marginalize_intensity(file, values)
    values *= factors[:, None]
    values **= 2 // abs(exponent)
    return (_invert(file, values) if exponent < 0 else values) * hp.nside2pixarea(file.nside)


def _indefinite(rows: Array) -> Array:
    return rows[2] ** 2 > rows[0] * rows[1]


def _marginalize_intensity(file: MapFile, weights: Array) -> None:
    """Take from the weights of Q and U what an unknown I costs, if the file has its weights."""
    found = [file.find(noise_pattern(stokes)) for stokes in ("II", "IQ", "IU")]
    if all(found):
        ii, iq, iu = file.read([names[0] for names in found])
        weights -= np.array([iq * iq, iu * iu, iq * iu]) / np.where(ii > 0, ii, np.inf)


def _invert(file: MapFile, weights: Array) -> Array:
    """Each pixel's covariance; zero where its weights do not determine both Q and U."""
    power, seen = np.zeros_like(weights), (weights[:2] > 0).all(axis=0)
    if len(weights) < 3:
        return np.divide(1.0, weights, out=power, where=seen)
    qq, uu, qu = weights
    determinant = qq * uu - qu**2
    if (seen & (determinant < -1e-4 * qq * uu)).any():
        raise InputError(f"{file.path}: these are not weights: QU² > QQ·UU in some pixels.")
    return np.divide(
        [uu, qq, -qu], determinant, out=power, where=seen & (determinant > 1e-6 * qq * uu)
    )
