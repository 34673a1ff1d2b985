"""The other likelihoods of a run: those that own our parameters' names, or measure our modes."""

from collections.abc import Collection, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from cobaya.input import update_info
from cobaya.log import LoggedError

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.data.cross_spectra import SpectraDataset
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.inference.model.model import REIONIZATION
from cobaya_deltamap.plugin.internals import input_being_completed
from cobaya_deltamap.plugin.theories.parameter_routes import requirement_names

LISTING_OTHERS = ContextVar("listing_others", default=False)
"""While it is set, a Delta-map likelihood declares no parameters."""

_FULL_SKY = {  # by a part of the path of a class, or of one that it is derived from
    "planck_2018_lowl.EE": ("E", 2, 29),
    "planck_2018_highl_plik.TTTEEE": ("E", 30, 1996),
    "planck_2018_highl_plik.EE": ("E", 30, 1996),
    "planck_2018_highl_plik.TE": ("E", 30, 1996),
    "highl_CamSpec.TTTEEE": ("E", 30, 2000),
    "highl_CamSpec2021.TTTEEE": ("E", 30, 2000),
    "highl_CamSpec.TE": ("E", 30, 2000),
    "highl_CamSpec.EE": ("E", 30, 2000),
    "hillipop.TTTEEE": ("E", 30, 2000),
    "lollipop.lowlE": ("E", 2, 30),
    "lollipop.lowlEB": ("B", 2, 30),
    "lollipop.lowlB": ("B", 2, 30),
}
_BICEP, _ITS_CHANNELS, _ITS_LMIN = "bicep_keck", ("BK", "B2K"), 37


def require_own_names(names: Collection[str]) -> None:
    """Refuse those of our parameters' `names` for which another component has defaults."""
    info = input_being_completed()
    if len(info.get("likelihood") or ()) < 2:
        return
    token = LISTING_OTHERS.set(True)
    try:
        theirs = update_info({kind: info.get(kind) or {} for kind in ("likelihood", "theory")})
    except LoggedError:  # Cobaya is about to say so itself
        return
    finally:
        LISTING_OTHERS.reset(token)
    if shared := [name for name in names if name in (theirs.get("params") or ())]:
        raise InputError(
            f"Another component of this run has parameters named {', '.join(shared)}, which need "
            "not mean what ours do. Give the Delta-map likelihood the option `param_prefix: dm_`."
        )


def measures_reionization(likelihood: Any) -> bool:
    """Whether it takes τ itself, or reads spectra on which τ acts beyond the lensing B modes."""
    needs = likelihood.get_requirements()
    if not REIONIZATION.isdisjoint({*likelihood.input_params, *requirement_names(likelihood)}):
        return True
    spectra = (needs.get("Cl") or ()) if isinstance(needs, Mapping) else ()
    return not {"tt", "te", "ee"}.isdisjoint(map(str.lower, spectra))


def modes_counted_twice(dataset: Dataset, parts: str, model: Any) -> Iterator[Finding]:
    """Of the likelihoods in Cobaya's `model` whose sky we know. `parts` are those in use."""
    ours = _ranges(dataset, parts)
    for name, likelihood in model.likelihood.items():
        paths = [f"{kind.__module__}.{kind.__name__}" for kind in type(likelihood).__mro__]
        for part, (field, low, high) in _FULL_SKY.items():
            first, last = ours.get(field, (0, 0))
            if any(part in path for path in paths) and max(first, low) <= min(last, high):
                modes = f"{field} modes from ℓ = {max(first, low)} to {min(last, high)}"
                yield _twice(
                    name, modes, "Remove it, or prepare the maps without those multipoles."
                )
                break
        if any(_BICEP in path for path in paths) and ours["B"][1] >= _ITS_LMIN:
            if any(channel.name.startswith(_ITS_CHANNELS) for channel in dataset.channels):
                yield _twice(name, "B modes of BICEP/Keck's patch", "Remove it.")
            else:
                message = f"If the dataset covers BICEP/Keck's patch, {name} has the same B modes."
                remedy = "Mask that patch, unless it has a small share of your weight."
                yield Finding("modes_may_count_twice", message, remedy, name)


def _twice(name: str, modes: str, remedy: str) -> Finding:
    message = f"{name} and the dataset both measure the {modes}. So the sky counts twice, and the "
    return Finding("modes_counted_twice", f"{message}errors come out too small.", remedy, name)


def _ranges(dataset: Dataset, parts: str) -> dict[str, tuple[int, int]]:
    """The lowest and the highest multipole of each field."""
    if not dataset.parts:
        return dict.fromkeys("EB", (2, dataset.lmax))
    if isinstance(dataset, SpectraDataset):  # the first band has little weight below its centre
        return {"B": (round(dataset.spectra.ell.min()), dataset.lmax)}
    assert isinstance(dataset, MaskedDataset)
    found = {}
    if dataset.functionals and parts != "wavelet":
        found = dict.fromkeys("EB", (2, dataset.functionals.lmax))
    if dataset.cells and parts != "exact":
        found["B"] = (found.get("B", dataset.cells.scales)[0], dataset.cells.scales[1])
    return found
