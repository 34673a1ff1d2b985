"""SACC files, as BBPower and SOOPERCOOL write them, in FITS or HDF5."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cross_spectra import (
    GAUSSIAN,
    CrossSpectra,
    SpectraDataset,
    pair_numbers,
    pairs_of,
)
from cobaya_deltamap.files.units import find_power
from cobaya_deltamap.physics.bands import Band

from .release import Release, band_of, chosen_channels, with_e_modes
from .sacc_windows import window_weights
from .scale import holds_d_ell, on_c_ell

log = logging.getLogger("cobaya_deltamap")

_BB, _WITH_E = "cl_bb", ("cl_ee", "cl_eb", "cl_be")
_TEMPLATE, _TEMPLATE_NAME = "Map", "lensing_template"  # its type, and the name that is written


@dataclass(frozen=True, eq=False)
class _Spectra:
    """One `kind` in one file. `points` has the place in its `content` of each band and pair.

    `factors` take each pair to µK_CMB².
    """

    path: Path
    content: Any
    kind: str
    points: Array
    ell: Array
    factors: Array

    @classmethod
    def of(
        cls, path: Path, content: Any, names: Sequence[str], units: str, kind: str = "BB"
    ) -> "_Spectra":
        listed = defaultdict(list)
        for index, point in enumerate(content.data):
            tag = float(point.tags.get("ell", np.nan))
            listed[point.data_type, *point.tracers].append((tag, index))
        found = []
        for first, second in _pairs(names, kind):
            where = f"{path}: the {kind} spectrum {first} × {second}"
            forward = listed[f"cl_{kind.lower()}", first, second]
            backward = listed[f"cl_{kind.lower()[::-1]}", second, first]
            if forward and backward and forward is not backward:
                _require_same(where, content, forward, backward)
            found.append(sorted(forward or backward))
            if not found[-1]:
                raise InputError(
                    f"{where} is absent. Add it, or leave out one of its channels with --channels."
                )
            ell = [each for each, _ in found[-1]]
            if len(ell) != len(found[0]) or not np.all(np.diff(ell + [np.inf]) > 0):
                raise InputError(
                    f"{where} has {len(ell)} points. Every spectrum needs one `ell` for each of "
                    f"the same bands, here {len(found[0])}."
                )
        ell, points = np.transpose(found)
        centres = ell.mean(axis=1)
        if not _in_bands(ell, centres):
            raise InputError(f"{path}: the {kind} spectra have different bands. Bin them alike.")
        scales = {name: _to_microkelvin(content.tracers[name], units, path) for name in names}
        factors = np.array([scales[a] * scales[b] for a, b in _pairs(names, kind)])
        return cls(path, content, kind, points.astype(int), centres, factors)

    def values(self) -> Array:
        with warnings.catch_warnings(action="ignore"):  # of values that are read as NaN
            return np.asarray(self.content.mean, float)[self.points] * self.factors


def _pairs(names: Sequence[str], kind: str) -> list[tuple[str, str]]:
    return list(product(names, names)) if kind == "EB" else pairs_of(names)


def _in_bands(ell: Array, centres: Array) -> bool:
    """Whether the multipoles in each row are nearest to that row's centre."""
    nearest = np.abs(ell[..., None] - centres).argmin(axis=-1)
    return len(ell) == centres.size and bool(np.all(np.arange(centres.size) == nearest.T))


def read_sacc(
    path: Path,
    channels: Sequence[str] = (),
    noise: Path | None = None,
    fiducial: Path | None = None,
    delens: bool | None = None,
    units: str = "",
    form: str = "",
) -> Release:
    """The spectra of these `channels`, by default all. None of the three files has a noise bias,
    but for that of the `noise` itself. `delens` says whether to take a lensing template, which
    is otherwise chosen as the channels are. `units` are those of maps whose tracers state none,
    and `form` says whether the windows act on C_l or D_l."""
    content = _load(path)
    with_bb = {name for point in content.data if point.data_type == _BB for name in point.tracers}
    if not with_bb:
        kinds = ", ".join(content.get_data_types()) or "nothing"
        raise InputError(f"{path}: it holds {kinds}, but no {_BB}, and only BB counts.")
    tracers = [name for name in content.tracers if name in with_bb]
    maps = [name for name in tracers if content.tracers[name].tracer_type == _TEMPLATE]
    known = [name for name in tracers if name not in maps]
    names = chosen_channels(known, [name for name in channels if name not in maps], str(path))
    if not names:
        raise InputError(
            f"{path}: tracer {maps[0]} has no bandpass, nor has any other that is chosen. Make the "
            "channels NuMap tracers."
        )
    if delens is None:
        delens = not channels or any(name in channels for name in maps)
    template = _choose_template(maps, channels, path) if delens else []
    bands = [_band(content.tracers[name], path) for name in names]
    every = names + template
    data = _Spectra.of(path, content, every, units)
    others = {"noise": noise, "fiducial": fiducial}
    arrays = {
        key: _companion(file, data, names, template, units) for key, file in others.items() if file
    }
    if content.covariance is not None:
        arrays["covariance"] = _covariance(data)
    values = data.values()[:, pair_numbers(len(every))]
    whole = CrossSpectra.with_windows(_windows(data), ell=data.ell, values=values, **arrays)
    spectra = whole.of_channels(range(len(names))) if template else whole
    has_unit = all(_map_unit(content.tracers[name]) for name in names)  # SOOPERCOOL's have none
    frequencies = [band.frequency for band in bands]
    d_ell = form == "D_l" if form else holds_d_ell(spectra, frequencies, path, trusted=has_unit)
    if d_ell:
        whole, spectra = (
            replace(each, windows=on_c_ell(each.windows)) for each in (whole, spectra)
        )
    unused, e_fault = [kind for kind in content.get_data_types() if kind != _BB], ""
    if any(kind in unused for kind in _WITH_E[1:]):
        try:
            spectra = _with_e_spectra(spectra, path, content, names, units, d_ell)
            unused = [kind for kind in unused if kind not in _WITH_E]
        except InputError as error:
            e_fault = str(error)
    if rest := [name for name in content.tracers if name not in every]:
        unused.append(f"the tracers {', '.join(rest)}")
    return Release(
        path=path,
        names=names,
        offered=known,
        bands=bands,
        spectra=spectra,
        recommended=np.ones(data.ell.size, bool),
        convention=f"The windows of this SACC file act on {'D' if d_ell else 'C'}_ℓ",
        unused=[*unused, "the tracers' beams, which the spectra or their windows must allow for"],
        lacking="it holds no covariance",
        files=[file for file in (path, noise, fiducial) if file],
        e_fault=e_fault,
        template="".join(template),
        with_template=whole if template else None,
        unit_known=has_unit or bool(units),
    )


def _choose_template(maps: Sequence[str], channels: Sequence[str], path: Path) -> list[str]:
    """The one tracer without a frequency, if there is any."""
    chosen = [name for name in maps if name in channels] or list(maps)
    if len(chosen) > 1:
        raise InputError(
            f"{path}: the tracers {', '.join(chosen)} have no bandpass, and only one can be the "
            "lensing template. Name it in --channels, and make the channels NuMap tracers."
        )
    return chosen


def _with_e_spectra(
    spectra: CrossSpectra, path: Path, content: Any, names: Sequence[str], units: str, d_ell: bool
) -> CrossSpectra:
    ee, eb = (_Spectra.of(path, content, names, units, kind) for kind in ("EE", "EB"))
    for each in (ee, eb):
        if not _in_bands(each.ell[:, None], spectra.ell):
            raise InputError(f"{path}: {each.kind} has other bands than BB. Bin them alike.")
    covariance = _covariance(eb) if spectra.likelihood == GAUSSIAN else None
    windows = on_c_ell(_windows(ee, eb)) if d_ell else _windows(ee, eb)
    return with_e_modes(spectra, np.hstack([ee.values(), eb.values()]), windows, covariance)


def _load(path: Path) -> Any:
    import sacc

    try:
        with warnings.catch_warnings(action="ignore"):
            return sacc.Sacc.load(str(path))
    except MemoryError:
        raise
    except Exception as error:  # the library raises whatever a foreign file happens to cause
        raise InputError(
            f"{path}: not a SACC file that can be read ({type(error).__name__}: {error}). Write it "
            "with `Sacc.save_fits` or `save_hdf5`, or check that it is whole."
        ) from error


def _require_same(where: str, content: Any, *orders: list[tuple[float, int]]) -> None:
    first, second = ([content.data[index].value for _, index in sorted(each)] for each in orders)
    if len(first) != len(second) or not np.allclose(first, second, rtol=1e-6, atol=0):
        raise InputError(f"{where} is there twice, unequal. Keep one.")


def _map_unit(tracer: Any) -> str:
    """The library writes "none" for a tracer that has none."""
    unit = str(getattr(tracer, "map_unit", None))
    return "" if unit.lower() == "none" else unit


def _to_microkelvin(tracer: Any, stated: str, path: Path) -> float:
    """Without any unit it is 1, and the size of the spectra has to bear that out."""
    scales = set()
    for key, text in (("map_unit", _map_unit(tracer)), ("spectra_units", stated)):
        if text:
            unit, power = find_power(text) or (None, 0)
            if not unit or unit.kind not in (None, "cmb") or power < 1:
                raise InputError(
                    f"{path}: the tracer {tracer.name} has the {key} {text!r}. Convert the spectra "
                    "to thermodynamic temperature, and state uK_CMB, mK_CMB or K_CMB."
                )
            scales.add(unit.scale)
    if len(scales) > 1:
        raise InputError(
            f"{path}: conflict: the tracer {tracer.name} has the map_unit {_map_unit(tracer)!r}. "
            "Remove `spectra_units`, or correct the file."
        )
    return min(scales, default=1.0)


def _band(tracer: Any, path: Path) -> Band:
    where = f"{path}: tracer {tracer.name}"
    if not np.size(getattr(tracer, "bandpass", ())):
        raise InputError(
            f"{where} has no bandpass. Make it a NuMap tracer, or leave it out with --channels."
        )
    if str(tracer.nu_unit).lower() != "ghz":
        raise InputError(f"{where} has the nu_unit {tracer.nu_unit!r}. Give its bandpass in GHz.")
    return band_of(np.array(tracer.nu, float), np.array(tracer.bandpass, float), where)


def _companion(
    path: Path, data: _Spectra, names: list[str], template: list[str], units: str
) -> Array:
    """The noise or the fiducial spectra, which must be in the bands of the `data`.

    Those of the `template` are zero if the file has none at all.
    """
    content = _load(path)
    listed = {name for point in content.data if point.data_type == _BB for name in point.tracers}
    own = names + [name for name in template if name in listed]
    found, absent = _Spectra.of(path, content, own, units), len(names + template) - len(own)
    if not any(_map_unit(content.tracers[name]) for name in own):  # then it is that of the data
        found = replace(found, factors=data.factors[: found.factors.size])
    if found.ell.shape != data.ell.shape or not np.allclose(found.ell, data.ell, rtol=1e-3):
        raise InputError(f"{path}: its bands are not those of {data.path}. Bin them alike.")
    if absent:
        log.info("%s does not have the tracer %s, which is taken as zero there.", path, *template)
    return np.pad(found.values()[:, pair_numbers(len(own))], ((0, 0), (0, absent), (0, absent)))


def _covariance(data: _Spectra) -> Array:
    dense, count = np.asarray(data.content.covariance.dense, float), len(data.content.data)
    if dense.shape != (count, count):
        raise InputError(
            f"{data.path}: the covariance has the size {len(dense)}, but there are {count} data "
            "points. Write the file again."
        )
    return (
        dense[data.points[..., None, None], data.points]
        * np.outer(data.factors, data.factors)[:, None]
    )


def _windows(*kinds: _Spectra) -> Array:
    """The weight of each band and pair on every C_ℓ from ℓ = 0, for spectra of one file."""
    points, content = np.hstack([each.points for each in kinds]), kinds[0].content
    found = [window_weights(content.data[index], kinds[0].path) for index in points.ravel()]
    windows = np.zeros((len(found), max(map(len, found))))
    for row, weights in zip(windows, found, strict=True):
        row[: weights.size] = weights
    return windows.reshape(*points.shape, -1)


def write_sacc(
    dataset: SpectraDataset, values: Mapping[str, Array], path: Path, blocks: Sequence[Array] = ()
) -> None:
    """`values` of the kinds BB, EE or EB between the dataset's channels, with its windows.

    `blocks` has the covariance of each kind, as bands × pairs × bands × pairs. If the dataset's
    spectra have one more row than it has channels, that is a lensing template.
    """
    import sacc

    content, spectra = sacc.Sacc(), dataset.spectra
    ell, names = np.arange(spectra.lmax + 1), [channel.name for channel in dataset.channels]
    for channel in dataset.channels:
        nu, response = _bandpass(channel.band)
        content.add_tracer(
            *("NuMap", channel.name, 2, nu, response, ell, np.ones(ell.size)),
            quantity="cmb_polarization",
            nu_unit="GHz",
            map_unit="uK_CMB",
        )
    if spectra.values.shape[-1] > len(names):
        names.append(_TEMPLATE_NAME)
        content.add_tracer(
            *(_TEMPLATE, names[-1], 2, ell, np.ones(ell.size)),
            quantity="cmb_polarization",
            map_unit="uK_CMB",
        )
    windows: dict[bytes, Any] = {}
    for kind, matrices in values.items():
        for first, second in _pairs(names[: matrices.shape[-1]], kind):
            i, j = names.index(first), names.index(second)
            rows = spectra.window_rows[:, i, j]
            window = windows.setdefault(
                rows.tobytes(), sacc.BandpowerWindow(ell, spectra.windows[rows].T)
            )
            # As in BBPower, every pair of tracers is listed in one order only.
            typed = (kind, first, second) if i <= j else (kind[::-1], second, first)
            content.add_ell_cl(
                f"cl_{typed[0].lower()}", *typed[1:], spectra.ell, matrices[:, i, j], window
            )
    if blocks:
        by_pair = [each.transpose(1, 0, 3, 2) for each in blocks]
        content.add_covariance([each.reshape(-1, np.prod(each.shape[2:])) for each in by_pair])
    content.save_fits(str(path))


def _bandpass(band: Band) -> Array:
    """GHz and the response. A delta function is a narrow peak, as in SOOPERCOOL."""
    if band.table is not None:
        return band.table.T
    if band.width:
        return np.array([band.frequency + band.width * np.linspace(-0.5, 0.5, 201), np.ones(201)])
    return np.array([band.frequency * np.array([0.99, 1, 1.01]), [0, 1, 0]])
