"""CosmoMC's `.dataset` files, as BICEP/Keck publishes them.

Their tables hold D_ℓ = ℓ(ℓ+1) C_ℓ / 2π in µK², with one column for each pair of maps. Cobaya's own
reader takes an absent spectrum as zero and needs the covariance, so only the settings are read with
a library.
"""

import contextlib
import io
import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError, choose
from cobaya_deltamap.data.cross_spectra import GAUSSIAN, CrossSpectra, pair_numbers, pairs_of
from cobaya_deltamap.physics.bands import Band

from .release import Release, band_of, chosen_channels, with_e_modes
from .scale import on_c_ell

INSTALLED = "bicep_keck_2018"
"""Stands for the dataset that `cobaya-install` gets under this name."""
_CORRECTIONS = ("linear_correction_fiducial_file", "bin_window_fix_cl_file", "aberration_coeff")
_TAIL = 2e-3  # of a window's weight. BK18's go on to ℓ = 999, beyond its cl_lmax

Pairs = Sequence[tuple[str, str]]


def find_installed() -> tuple[Path, Mapping[str, Any]]:
    """The file of `INSTALLED`, and the settings with which Cobaya reads it."""
    from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018 as likelihood
    from cobaya.tools import resolve_packages_path

    defaults, packages = likelihood.get_defaults(), resolve_packages_path()
    path = packages and Path(likelihood.get_path(packages), defaults["dataset_file"])
    if not (path and path.is_file()):
        raise InputError(
            f"{path or INSTALLED} is not installed. Run `cobaya-install {INSTALLED}`, set "
            "COBAYA_PACKAGES_PATH, or give the path of the .dataset file."
        )
    return path, defaults["dataset_params"]


class _Settings:
    """The keys of a `.dataset` file, and the files that were read through them."""

    def __init__(self, path: Path, overrides: Mapping[str, Any]) -> None:
        from getdist.inifile import IniError, IniFile

        files: list[Path] = []

        class Recording(IniFile):
            """It notes the files that `INCLUDE` and `DEFAULT` bring in, too."""

            def readFile(self, filename: str, *arguments: bool, **options: bool) -> Any:
                files.append(Path(filename))
                return super().readFile(filename, *arguments, **options)

        try:
            with contextlib.redirect_stdout(io.StringIO()):
                found = Recording(str(path)).params
        except (IniError, OSError, ValueError, IndexError) as error:
            raise InputError(
                f"{path}: not a CosmoMC dataset ({error}). It needs UTF-8 lines of `key = value`."
            ) from error
        given = {k: " ".join(map(str, np.atleast_1d(v))) for k, v in overrides.items()}
        self._values: dict[str, str] = {k: v for k, v in (found | given).items() if v}
        self.path, self.files = path, files

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def text(self, key: str, default: str | None = None) -> str:
        if key not in self and default is None:
            raise self.error(f"the key `{key}` is absent. Add it, as in BICEP/Keck's datasets.")
        return self._values.get(key, default or "")

    def words(self, key: str, default: str | None = None) -> list[str]:
        return self.text(key, default).split()

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else str(default))
        try:
            return float(text)
        except ValueError:
            raise self.error(f"{key} must be a number, not {text!r}.") from None

    def flag(self, key: str, default: str = "F") -> bool:
        return (
            choose(f"value of {key}", self.text(key, default)[0].upper(), "TF", str(self.path))
            == "T"
        )

    def place(self, key: str, band: int = 0) -> Path:
        """The file that `key` names. A name can have %u for the number of a `band`."""
        return self.path.parent / self.text(key).replace("%u", str(band))

    def table(self, key: str, band: int = 0) -> tuple[Path, Array]:
        path = self.place(key, band)
        if not path.is_file():
            raise self.error(f"{key}: {path} does not exist. Copy the release's whole folder.")
        self.files.append(path)
        try:
            with warnings.catch_warnings(action="ignore"):  # of an empty file
                values = np.loadtxt(path, ndmin=2, encoding="utf-8-sig")
        except ValueError as error:
            raise InputError(f"{path}: not a table of numbers ({error}). Restore it.") from error
        if not values.size:
            raise InputError(f"{path}: the table is empty. Restore it.")
        return path, values


def read_cosmomc(
    path: Path, channels: Sequence[str] = (), overrides: Mapping[str, Any] | None = None
) -> Release:
    """The spectra of these `channels`, by default those that the dataset itself uses."""
    settings = _Settings(path, overrides or {})
    _check_supported(settings)
    names, maps, unused = _b_maps(settings, channels)
    count, pairs, matrix = int(settings.number("nbins")), pairs_of(maps), pair_numbers(len(maps))
    windows = _windows(settings, pairs, count)
    values = _measured(settings, pairs, count)[:, matrix]
    noise = fiducial = None
    with_fiducial = settings.text("like_approx", "gaussian") == "HL"
    if "cl_noise_file" in settings or settings.flag("cl_hat_includes_noise") or with_fiducial:
        noise = _spectra(settings, "cl_noise", pairs, count)[:, matrix]
        if with_fiducial:
            fiducial = _spectra(settings, "cl_fiducial", pairs, count)[:, matrix]
            fiducial -= noise * settings.flag("cl_fiducial_includes_noise")
    covariance, lacking = None, "it has no `covmat_fiducial`"
    if "covmat_fiducial" in settings:
        lacking = f"its covariance {settings.place('covmat_fiducial')} does not exist"
        if settings.place("covmat_fiducial").exists():
            covariance = _covariance(settings, pairs, count)
    ell, numbers = np.arange(windows.shape[-1]), np.arange(1, count + 1)
    autos = windows[:, matrix.diagonal()].sum(axis=1)
    if not np.all(autos.sum(axis=1) > 0):
        raise settings.error("a band has an empty window. Check bin_window_files.")
    first, last = settings.number("use_min", 1), settings.number("use_max", count)
    spectra = CrossSpectra.with_windows(
        on_c_ell(windows),
        ell=autos @ ell / autos.sum(axis=1),
        values=values,
        noise=noise,
        fiducial=fiducial,
        covariance=covariance,
    )
    e_fault = ""
    if "E" in settings.words("map_fields"):
        try:
            spectra = _with_e_maps(settings, maps, spectra)
            unused.remove("the E maps")
        except InputError as error:
            e_fault = str(error)
    return Release(
        path=path,
        names=names,
        offered=[name.removesuffix("_B") for name in _every_b_map(settings)],
        bands=[_band(settings, name) for name in maps],
        spectra=spectra,
        recommended=(first <= numbers) & (numbers <= last),
        convention="CosmoMC's windows act on D_ℓ",
        unused=unused + ["its own foreground and calibration parameters"],
        lacking=lacking,
        files=settings.files,
        e_fault=e_fault,
    )


def _with_e_maps(settings: _Settings, b_maps: Sequence[str], spectra: CrossSpectra) -> CrossSpectra:
    """The E map of a channel has the name of its B map, with a last E for the last B."""
    e_maps, count = ["E".join(name.rsplit("B", 1)) for name in b_maps], spectra.ell.size
    fields = dict(zip(settings.words("map_names"), settings.words("map_fields"), strict=True))
    for e_map, b_map in zip(e_maps, b_maps, strict=True):
        if fields.get(e_map) != "E":
            raise settings.error(
                f"the map {b_map} has no E map {e_map}. Add it, or leave it out with --channels."
            )
    mixed = list(product(e_maps, b_maps))
    pairs = pairs_of(e_maps) + mixed
    values, windows = _measured(settings, pairs, count), _windows(settings, pairs, count)
    covariance = _covariance(settings, mixed, count) if spectra.likelihood == GAUSSIAN else None
    return with_e_modes(spectra, values, on_c_ell(windows), covariance)


def _check_supported(settings: _Settings) -> None:
    kind = settings.text("like_approx", "gaussian")
    if kind not in ("HL", "gaussian") or not settings.flag("binned", "T"):
        raise settings.error(
            "only band powers can be used: `binned = T`, with `like_approx` HL or gaussian."
        )
    for key in _CORRECTIONS:
        if settings.text(key, "0").strip("0."):
            raise settings.error(f"the correction `{key}` cannot be applied. Remove it to go on.")


def _b_maps(settings: _Settings, channels: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """The names of the channels, those of their B maps, and the other maps in words."""
    every, fields = settings.words("map_names"), settings.words("map_fields")
    b_maps = _every_b_map(settings)
    by_channel = {name.removesuffix("_B"): name for name in b_maps}
    own = [] if channels else settings.words("maps_use", "")
    for name in own:
        choose("map", name, every, f"{settings.path}: maps_use")
    wanted = [name.removesuffix("_B") for name in channels or [m for m in own if m in b_maps]]
    if not b_maps or (own and not wanted):
        raise settings.error("it uses no B map, and only BB counts. Check map_fields and maps_use.")
    names = chosen_channels(list(by_channel), wanted, str(settings.path))
    unused = [f"the {field} maps" for field in dict.fromkeys(fields) if field != "B"]
    if rest := [name for name in by_channel if name not in names]:
        unused.append(f"the channels {', '.join(rest)}")
    return names, [by_channel[name] for name in names], unused


def _every_b_map(settings: _Settings) -> list[str]:
    every, fields = settings.words("map_names"), settings.words("map_fields")
    if len(fields) != len(every):
        raise settings.error("map_fields needs one field for each of map_names. Correct it.")
    return [name for name, field in zip(every, fields, strict=True) if field == "B"]


def _columns(order: Sequence[str], pairs: Pairs, where: str) -> list[int]:
    """The place in `order` of each of these pairs of maps."""
    found = []
    for first, second in pairs:
        spellings = {f"{first}x{second}", f"{second}x{first}"}
        places = [place for place, name in enumerate(order) if name in spellings]
        if len(places) != 1:
            problem = "is listed more than once" if places else "is absent"
            raise InputError(
                f"{where}: the spectrum {first}x{second} {problem}. Correct that, or leave out "
                "one of its channels with --channels."
            )
        found += places
    return found


def _finite(values: Array, path: Path) -> Array:
    if not np.isfinite(values).all():
        raise InputError(f"{path}: a value is not finite. Leave its channel out with --channels.")
    return values


def _check_width(table: Array, titles: Sequence[str], path: Path, key: str) -> None:
    if table.shape[1] != len(titles):
        raise InputError(
            f"{path}: it has {table.shape[1]} columns, but {key} calls for {len(titles)}, with the "
            "first for the band or ℓ. Use the files of one release."
        )


def _measured(settings: _Settings, pairs: Pairs, count: int) -> Array:
    """The data, without a noise bias."""
    values = _spectra(settings, "cl_hat", pairs, count)
    if settings.flag("cl_hat_includes_noise"):
        values -= _spectra(settings, "cl_noise", pairs, count)
    return values


def _spectra(settings: _Settings, stem: str, pairs: Pairs, count: int) -> Array:
    """A table with a row for each band, which starts with the band's number."""
    path, table = settings.table(f"{stem}_file")
    key, titles = f"{stem}_order", ["L", *settings.words(f"{stem}_order", "")]
    if key not in settings:  # the last comment above the numbers has the titles
        lines = path.read_text(encoding="utf-8-sig").splitlines()
        comments = [line.strip(" #\t") for line in lines if line.lstrip().startswith("#")]
        key, titles = "its line of titles", "".join(comments[-1:]).split()
    _check_width(table, titles, path, key)
    rows = [np.flatnonzero(table[:, 0] == band) for band in range(1, count + 1)]
    if any(len(each) != 1 for each in rows):
        raise InputError(f"{path}: it needs one row for each band from 1 to nbins = {count}.")
    columns = _columns(titles, pairs, f"{settings.path}: {key}")
    return _finite(table[np.concatenate(rows)][:, columns], path)


def _windows(settings: _Settings, pairs: Pairs, count: int) -> Array:
    found = [_window(settings, pairs, band) for band in range(1, count + 1)]
    size = max(each.shape[1] for each in found)
    return np.array([np.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in found])


def _window(settings: _Settings, pairs: Pairs, band: int) -> Array:
    """The weights on D_ℓ of each pair. As in CosmoMC, their tails end at cl_lmin and cl_lmax.

    The data hold all that a window covers, so one that would lose more than a tail is kept whole.
    """
    path, table = settings.table("bin_window_files", band)
    inputs = settings.words("bin_window_in_order")
    outputs = settings.words("bin_window_out_order", " ".join(inputs))
    _check_width(table, ["L", *inputs], path, "bin_window_in_order")
    columns = _columns(inputs, pairs, f"{settings.path}: the windows of bin_window_in_order")
    if outputs != inputs and columns != _columns(
        outputs, pairs, f"{settings.path}: bin_window_out_order"
    ):
        raise settings.error("windows that mix different spectra cannot be used. Remove them.")
    ell, weights = table[:, 0], _finite(table[:, 1:][:, columns], path)
    if np.any(ell % 1) or np.any(np.diff(ell) != 1):
        raise InputError(f"{path}: its first column must list every ℓ, in order. Restore it.")
    low, high = max(int(settings.number("cl_lmin")), 0), int(settings.number("cl_lmax"))
    inside = (low <= ell) & (ell <= high)
    if np.any(
        np.abs(weights[~inside & (ell > 1)]).sum(axis=0) > _TAIL * np.abs(weights).sum(axis=0)
    ):
        inside, high = ell > 1, int(ell[-1])
    windows = np.zeros((len(columns), high + 1))
    windows[:, ell[inside].astype(int)] = weights[inside].T
    return windows


def _covariance(settings: _Settings, pairs: Pairs, count: int) -> Array:
    """The file runs through all spectra of one band, and then through those of the next."""
    path, table = settings.table("covmat_fiducial")
    order = settings.words("covmat_cl")
    size = count * len(order)
    if table.shape != (size, size):
        raise InputError(
            f"{path}: the covariance is {table.shape[0]} × {table.shape[1]}, but {count} bands of "
            f"the {len(order)} spectra in covmat_cl need {size} × {size}. Use the release's own."
        )
    columns = _columns(order, pairs, f"{settings.path}: covmat_cl")
    whole = table.reshape(count, len(order), count, len(order))
    return settings.number("covmat_scale", 1.0) * _finite(whole[:, columns][..., columns], path)


def _band(settings: _Settings, name: str) -> Band:
    """Two columns: GHz, and the response to spectral radiance."""
    key = f"bandpass[{name}]"
    if key not in settings:
        raise settings.error(
            f"the map {name} has no bandpass. Add `{key} = FILE`, or leave it out with --channels."
        )
    path, table = settings.table(key)
    if table.shape[1] != 2:
        raise InputError(f"{path}: expected two columns, GHz and the response. Remove the others.")
    return band_of(table[:, 0], table[:, 1], str(path))
