"""Radio sources: the same realizations without them, with them ignored, and with them listed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_deltamap import Posterior, SurveySimulation

from .analyses import Row
from .report import offset, table
from .skies import planck_mask, sky
from .study import SHARED, Results, Study
from .wavelet_part import Cases

COUNT, EXACT_COUNT = 60, 20
TRUE_R, BRIGHTEST = 0.001, 10.0
_HEADER = ("Sources", "Bias / σ", "10³ shift of r", "Shift / σ", "Width", "At equal r", "Scatter")
_LABELS = {"none": "None", "ignored": "Ignored"}


@dataclass(frozen=True)
class SatelliteFits:
    """With s = 1: the wavelet part and both parts, and the first with a free `A_lens`."""

    def __call__(self, posterior: Posterior) -> Row:
        fixed = Cases({"wavelet": ("wavelet", {"s": 1.0}), "both": ("all", {"s": 1.0})})(posterior)
        free = Cases({"lensing": ("wavelet", {"s": 1.0})}, lensing=True)(posterior)
        return fixed | free | {"converged": fixed["converged"] and free["converged"]}


def _ensembles(
    study: Study,
    stem: str,
    preset: str,
    cuts: tuple[float, ...],
    analysis: Callable[[Posterior], Mapping[str, Any]],
    count: int = COUNT,
    **options: Any,
) -> dict[str, Results]:
    """By label: without sources, with none listed, and with those above each of `cuts` listed."""
    cases = {"none": None, "ignored": np.inf} | {f"{cut:g}": cut for cut in cuts}
    found = {}
    for name, cut in cases.items():
        galaxy = replace(sky("d1s1"), sources=BRIGHTEST if cut else 0.0)
        simulation = SurveySimulation(
            preset, r=TRUE_R, sky=galaxy, mask=planck_mask(70), listed_above=cut, **options
        )
        label = _LABELS.get(name, f"Listed above {name} Jy")
        found[label] = study.run(f"sources_{stem}_{name}", simulation, count, analysis)
    return found


def _rows(found: Mapping[str, Results], fit: str) -> list[list[str]]:
    """Each case against the first, in which the sky has no sources."""
    (_, clean), *others = found.items()
    base, rows = clean[f"{fit}_r"], []
    scatter, widths = base.std(ddof=1), clean[f"{fit}_width"]
    slope = np.polyfit(base, np.log(widths), 1)[0]  # from the tensors' cosmic variance
    for label, each in others:
        values, shifts = each[f"{fit}_r"], each[f"{fit}_r"] - base
        error = shifts.std(ddof=1) / np.sqrt(shifts.size)
        growth = values.std(ddof=1) / scatter
        spread = growth * np.sqrt((1 - np.corrcoef(values, base)[0, 1] ** 2) / values.size)
        wider = np.log(each[f"{fit}_width"] / widths).mean()
        rows.append(
            [
                label,
                offset(values, TRUE_R),
                f"{1e3 * shifts.mean():+.2f} ± {1e3 * error:.2f}",
                f"{shifts.mean() / scatter:+.2f}",
                f"{np.expm1(wider):+.1%}",
                f"{np.expm1(wider - slope * shifts.mean()):+.1%}",
                f"{growth - 1:+.0%} ± {spread:.0%}",
            ]
        )
    sizes = [f"{1e3 * widths.mean():.2f}", "", f"{1e3 * scatter:.2f}"]
    return [[_LABELS["none"], offset(base, TRUE_R), "", "", *sizes], *rows]


def radio_sources(study: Study) -> dict[str, str]:
    satellite = _ensembles(study, "both", "litebird", (1.0,), SatelliteFits(), lmax=128)
    alone = Cases({"exact": ("all", {"s": 1.0})})
    exact = _ensembles(study, "exact", "litebird", (), alone, EXACT_COUNT, lmax=11)
    ground = _ensembles(
        study,
        "simons",
        "so_sat",
        (0.7, 0.3),
        Cases({"wavelet": ("wavelet", {"s": 1.0})}, lensing=True),
        hits=SHARED / "data" / "so_sat" / "norm_nHits_SA_35FOV.fits",
        nside=128,
        lmin=30,
        lmax=256,
    )
    fits = {
        "LiteBIRD": _rows(satellite, "both"),
        "Its exact part": _rows(exact, "exact"),
        "Its wavelet part": _rows(satellite, "wavelet"),
        "The same with `A_lens`": _rows(satellite, "lensing"),
        "Simons Observatory": _rows(ground, "wavelet"),
    }
    rows = [[name * (not i), *row] for name, own in fits.items() for i, row in enumerate(own)]
    return {
        "sources": table(("Fit", *_HEADER), rows),
    }


SECTIONS = (radio_sources,)
