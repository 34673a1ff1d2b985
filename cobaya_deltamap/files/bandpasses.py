"""A channel's name and band, from its YAML entry and its bandpass file."""

import logging
import re

import numpy as np
from scipy import constants

from ..arrays import Array
from ..errors import InputError, choose
from ..physics.bands import Band
from .section import Section
from .text import read_table

log = logging.getLogger("cobaya_deltamap")

BAND_KEYS = ("name", "frequency", "bandwidth", "bandpass", "bandpass_units", "bandpass_weighting")
_GHZ = {"GHz": 1.0, "MHz": 1e-3, "Hz": 1e-9, "1/cm": constants.c * 1e-7}
_UNIT_NAMES = {
    "GHz": r"ghz",
    "MHz": r"mhz",
    "Hz": r"(?<![a-z])hz",
    "1/cm": r"1/cm|cm\W{0,3}-1|icm|inverse[ _]cm|wavenumber",
}
_WEIGHTINGS = {"radiance": 0, "rayleigh_jeans": -2}  # the power of ν that gives W(ν)
_LARGEST_OFFSET = 1.25  # between the band's centre and `frequency`, as a ratio


def read_name(entry: Section) -> str:
    """The channel's name, by default its frequency."""
    return entry.text("name") if "name" in entry else f"{entry.number('frequency'):g}GHz"


def read_band(entry: Section) -> Band:
    """A delta, top-hat or tabulated band."""
    frequency = entry.number("frequency")
    if not 0.1 <= frequency <= 3000:
        raise entry.error(f"frequency is in GHz, from 0.1 to 3000, not {frequency:g}.")
    if entry.at_most_one("bandwidth", "bandpass") == "bandpass":
        return _read_bandpass(entry, frequency)
    if "bandpass_units" in entry or "bandpass_weighting" in entry:
        raise entry.error("bandpass_units and bandpass_weighting describe a `bandpass` file.")
    width = entry.number("bandwidth", 0.0)
    if 0 < width < min(1.0, 0.03 * frequency):
        log.warning("%s: bandwidth %g is read as GHz, not as a fraction.", entry.where, width)
    if width >= 2 * frequency:
        raise entry.error(
            "bandwidth is a full width in GHz, and must be below twice the frequency."
        )
    return Band.top_hat(frequency, width)


def _read_bandpass(entry: Section, frequency: float) -> Band:
    path = entry.file("bandpass")
    table = read_table(path)
    if table.values.shape[1] not in (2, 3):
        raise InputError(
            f"{path}: expected columns of frequency, response and, optionally, its error, but "
            f"found {table.values.shape[1]}. Use a decimal point, not a comma."
        )
    steps = np.diff(table.values[:, 0])
    if not (np.all(steps >= 0) or np.all(steps <= 0)) or table.values[:, 0].min() < 0:
        raise InputError(
            f"{path}: the first column must be the frequencies, in order. Check the columns."
        )
    rows = table.values[:: 1 if steps.sum() > 0 else -1]
    nu, response = rows[rows[:, 0] > 0, :2].T
    weighting = entry.text("bandpass_weighting") if "bandpass_weighting" in entry else "radiance"
    power = _WEIGHTINGS[choose("bandpass_weighting", weighting, _WEIGHTINGS, entry.where)]
    area = np.gradient(nu) * response if nu.size > 1 else np.zeros(1)
    if not area.sum() > -2 * area[area < 0].sum():
        raise InputError(
            f"{path}: the response must be mostly positive, on a linear scale, not dB."
        )
    nu = nu * _frequency_unit(entry, table.header, frequency, nu, area)
    return Band.tabulated(frequency, nu, response * (nu / frequency) ** power)


def _frequency_unit(
    entry: Section, header: list[str], frequency: float, nu: Array, area: Array
) -> float:
    """GHz per unit of the first column. Only one unit can put the band at its stated frequency."""

    def named(text: str) -> list[str]:
        return [unit for unit, form in _UNIT_NAMES.items() if re.search(form, text.lower())]

    allowed = list(_GHZ)
    if "bandpass_units" in entry:
        text = entry.text("bandpass_units")
        allowed = named(text) or [choose("bandpass_units", text, _GHZ, entry.where)]
    elif in_header := named(header[-1] if header else ""):
        allowed = in_header if set(in_header) != {"GHz"} else allowed  # "the 30 GHz band"
    centre = area @ nu / area.sum()
    for unit in allowed:
        if 1 / _LARGEST_OFFSET < centre * _GHZ[unit] / frequency < _LARGEST_OFFSET:
            return _GHZ[unit]
    raise InputError(
        f"{entry.file('bandpass')}: the band is centred on {centre:.4g}, which is not near the "
        f"channel's {frequency:g} GHz in {' or '.join(allowed)}. Check the file and `frequency`."
    )
