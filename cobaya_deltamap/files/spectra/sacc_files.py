"""SACC files, as BBPower and SOOPERCOOL write them. Their windows act on C_ℓ."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.data.cross_spectra import CrossSpectra, SpectraDataset, pair_numbers, pairs_of
from cobaya_deltamap.physics.bands import Band

from .release import Release, band_of, chosen_channels

log = logging.getLogger("cobaya_deltamap")

_BB = "cl_bb"
_MAP_UNITS = ("uk_cmb", "ukcmb", "muk_cmb", "µk_cmb", "uk", "muk", "µk")


@dataclass(frozen=True, eq=False)
class _Spectra:
    """One file. `points` has the place in its `content` of each band and pair of channels."""

    path: Path
    content: Any
    points: Array
    ell: Array

    @classmethod
    def of(cls, path: Path, content: Any, names: Sequence[str]) -> "_Spectra":
        by_pair = defaultdict(list)
        for index, point in enumerate(content.data):
            if point.data_type == _BB:
                by_pair[point.tracers].append((float(point.tags.get("ell", np.nan)), index))
        found = []
        for first, second in pairs_of(names):
            if first != second and by_pair[first, second] and by_pair[second, first]:
                _require_same(path, content, by_pair[first, second], by_pair[second, first])
            found.append(sorted(by_pair[first, second] or by_pair[second, first]))
            if not found[-1]:
                raise InputError(
                    f"{path}: the BB spectrum {first} × {second} is absent. Add it, or leave out "
                    "one of its channels with --channels."
                )
            ell = [each for each, _ in found[-1]]
            if len(ell) != len(found[0]) or not np.all(np.diff(ell + [np.inf]) > 0):
                raise InputError(
                    f"{path}: the BB spectrum {first} × {second} has {len(ell)} points. Every "
                    f"spectrum needs one `ell` for each of the same bands, here {len(found[0])}."
                )
        ell, points = np.transpose(found)
        centres = ell.mean(axis=1)
        if np.any(np.arange(centres.size) != np.abs(ell[..., None] - centres).argmin(axis=-1).T):
            raise InputError(f"{path}: the BB spectra have different bands. Bin them alike.")
        _check_units([content.tracers[name] for name in names], path)
        return cls(path, content, points.astype(int), centres)

    def values(self, channels: int) -> Array:
        values = np.asarray(self.content.mean, float)[self.points]
        return values[:, pair_numbers(channels)]


def read_sacc(
    path: Path,
    channels: Sequence[str] = (),
    noise: Path | None = None,
    fiducial: Path | None = None,
) -> Release:
    """The BB spectra of these `channels`, by default all. None of the three files has a noise bias,
    but for that of the `noise` itself."""
    content = _load(path)
    with_bb = {name for point in content.data if point.data_type == _BB for name in point.tracers}
    if not with_bb:
        kinds = ", ".join(content.get_data_types()) or "nothing"
        raise InputError(f"{path}: it holds {kinds}, but no {_BB}, and only BB counts.")
    known = [name for name in content.tracers if name in with_bb]
    names = chosen_channels(known, channels, str(path))
    bands = [_band(content.tracers[name], path) for name in names]
    data = _Spectra.of(path, content, names)
    others = {"noise": noise, "fiducial": fiducial}
    arrays = {key: _companion(file, data, names) for key, file in others.items() if file}
    if content.covariance is not None:
        arrays["covariance"] = _covariance(data)
    unused = [kind for kind in content.get_data_types() if kind != _BB]
    if rest := [name for name in content.tracers if name not in names]:
        unused.append(f"the tracers {', '.join(rest)}")
    return Release(
        path=path,
        names=names,
        bands=bands,
        spectra=CrossSpectra.with_windows(
            _windows(data), ell=data.ell, values=data.values(len(names)), **arrays
        ),
        recommended=np.ones(data.ell.size, bool),
        convention="SACC's windows act on C_ℓ",
        unused=[*unused, "the tracers' beams, which the spectra or their windows must allow for"],
        lacking="it holds no covariance",
        files=[file for file in (path, noise, fiducial) if file],
    )


def _load(path: Path) -> Any:
    import sacc

    try:
        with warnings.catch_warnings(action="ignore"):
            return sacc.Sacc.load_fits(str(path))
    except MemoryError:
        raise
    except Exception as error:  # the library raises whatever a foreign file happens to cause
        raise InputError(
            f"{path}: not a SACC file that can be read ({type(error).__name__}: {error}). Write it "
            "with `Sacc.save_fits`, or check that it is whole."
        ) from error


def _require_same(path: Path, content: Any, *orders: list[tuple[float, int]]) -> None:
    first, second = ([content.data[index].value for _, index in sorted(each)] for each in orders)
    if len(first) != len(second) or not np.allclose(first, second, rtol=1e-6, atol=0):
        tracers = " × ".join(content.data[orders[0][0][1]].tracers)
        raise InputError(f"{path}: the BB spectrum {tracers} is there twice, unequal. Keep one.")


def _check_units(tracers: Sequence[Any], path: Path) -> None:
    """SOOPERCOOL states no unit, which the library writes as "none"."""
    units = {tracer.name: str(getattr(tracer, "map_unit", None)) for tracer in tracers}
    for name, unit in units.items():
        if unit.lower() not in (*_MAP_UNITS, "none"):
            raise InputError(
                f"{path}: the tracer {name} has the map_unit {unit!r}. Convert the spectra to "
                "µK_CMB², and state 'uK_CMB'."
            )
    if any(unit.lower() == "none" for unit in units.values()):
        log.warning("%s states no map_unit, so its spectra are taken to be in µK_CMB².", path)


def _band(tracer: Any, path: Path) -> Band:
    where = f"{path}: tracer {tracer.name}"
    if not np.size(getattr(tracer, "bandpass", ())):
        raise InputError(
            f"{where} has no bandpass. Make it a NuMap tracer, or leave it out with --channels."
        )
    if str(tracer.nu_unit).lower() != "ghz":
        raise InputError(f"{where} has the nu_unit {tracer.nu_unit!r}. Give its bandpass in GHz.")
    return band_of(np.array(tracer.nu, float), np.array(tracer.bandpass, float), where)


def _companion(path: Path, data: _Spectra, names: Sequence[str]) -> Array:
    """The noise or the fiducial spectra, which must be in the bands of the `data`."""
    found = _Spectra.of(path, _load(path), names)
    if found.ell.shape != data.ell.shape or not np.allclose(found.ell, data.ell, rtol=1e-3):
        raise InputError(f"{path}: its bands are not those of {data.path}. Bin them alike.")
    return found.values(len(names))


def _covariance(data: _Spectra) -> Array:
    dense, count = np.asarray(data.content.covariance.dense, float), len(data.content.data)
    if dense.shape != (count, count):
        raise InputError(
            f"{data.path}: the covariance has the size {len(dense)}, but there are {count} data "
            "points. Write the file again."
        )
    return dense[data.points][:, :, data.points]


def _windows(data: _Spectra) -> Array:
    """The weight of each band and pair on every C_ℓ from ℓ = 0."""
    found = [_window(data.content.data[index], data.path) for index in data.points.ravel()]
    windows = np.zeros((len(found), max(ell[-1] for ell, _ in found) + 1))
    for row, (ell, weights) in zip(windows, found, strict=True):
        row[ell] = weights
    return windows.reshape(*data.points.shape, -1)


def _window(point: Any, path: Path) -> tuple[Array, Array]:
    window, where = point.tags.get("window"), f"{path}: BB of {' × '.join(point.tracers)}"
    if not hasattr(window, "weight"):
        problem = "no window" if window is None else "a window that does not say what it averages"
        raise InputError(f"{where} has {problem}. Give it a BandpowerWindow, with weights on C_ℓ.")
    ell, weights = np.asarray(window.values), np.asarray(window.weight, float)
    if ell[0] < 0 or np.any(ell % 1) or np.any(np.diff(ell) != 1):
        raise InputError(f"{where} has a window that skips multipoles. Give a weight for every ℓ.")
    return ell.astype(int), weights if weights.ndim == 1 else weights[:, point.tags["window_ind"]]


def write_sacc(dataset: SpectraDataset, values: Array, path: Path, *, covariance: bool) -> None:
    """`values` as the BB spectra of the dataset's channels, with its windows."""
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
    windows: dict[bytes, Any] = {}
    for i, j in zip(*np.tril_indices(len(names)), strict=True):
        rows = spectra.window_rows[:, i, j]
        window = windows.setdefault(
            rows.tobytes(), sacc.BandpowerWindow(ell, spectra.windows[rows].T)
        )
        content.add_ell_cl(_BB, names[j], names[i], spectra.ell, values[:, i, j], window)
    if covariance and spectra.covariance is not None:
        content.add_covariance(spectra.covariance.transpose(1, 0, 3, 2).reshape(len(content), -1))
    content.save_fits(str(path))


def _bandpass(band: Band) -> Array:
    """GHz and the response. A delta function is a narrow peak, as in SOOPERCOOL."""
    if band.table is not None:
        return band.table.T
    if band.width:
        return np.array([band.frequency + band.width * np.linspace(-0.5, 0.5, 201), np.ones(201)])
    return np.array([band.frequency * np.array([0.99, 1, 1.01]), [0, 1, 0]])
