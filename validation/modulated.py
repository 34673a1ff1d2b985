"""The modulated prior: its gain, its calibration, and where it breaks."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from cobaya_deltamap import Posterior, fit, forecast
from cobaya_deltamap.analysis.robustness import compare_orders, expansion_fails

from .analyses import Estimate, Row
from .calibration import flat_posterior
from .report import CALIBRATION_HEADER, bias, calibration, histograms, spread, table
from .study import Results, Study, pysm
from .warm_start import Pilot

COUNT = 200
MODULATED: dict[str, Any] = {"foreground_prior": "modulated"}
SKIES: dict[str, tuple[str, dict[str, Any]]] = {
    "pysm": ("PySM", {}),
    "synthetic": ("synthetic", {"templates": None}),
    "two": ("two-component dust", {"dust": "two_component"}),
    "x3": ("scatter × 3", {"scatter": 3.0}),
    "x6": ("scatter × 6", {"scatter": 6.0}),
}
_SECOND_ORDER = {"pysm": 50, "two": 50, "x3": 200, "x6": 20}  # fits, which take seconds each


@cache
def _pilot(sky: str, r: float, order: int) -> Pilot:
    dataset = pysm("litebird", r, SKIES[sky][1]).realize()
    return Pilot.of(Posterior(dataset, expansion_order=order, **MODULATED))


@dataclass(frozen=True)
class FirstOrder:
    """`Estimate` on one of `SKIES`. No real survey has `pure_templates`, without CMB or noise."""

    sky: str
    r: float
    samples: int = 0
    pure_templates: bool = False

    def __call__(self, posterior: Posterior) -> Row:
        if self.pure_templates:
            dataset = posterior.dataset
            ends = [{"frequency": each.frequency, "noise": 0} for each in dataset.templates]
            pure = pysm(ends, 0.0, SKIES[self.sky][1], s=0.0).realize().templates
            posterior = posterior.with_maps(replace(dataset, templates=pure))
        found = _pilot(self.sky, self.r, 1).fit(posterior)
        return Estimate(samples=self.samples).describe(posterior, found.summary())


@dataclass(frozen=True)
class SecondOrder:
    """`Estimate` for r = 0.001, with the inputs of the robustness check under `check`."""

    sky: str

    def __call__(self, posterior: Posterior) -> Row:
        posteriors = Posterior(posterior.dataset, **MODULATED), posterior
        first, second = (_pilot(self.sky, 0.001, k).fit(p) for k, p in enumerate(posteriors, 1))
        check = compare_orders(posteriors, (first, second))
        row = Estimate().describe(posterior, second.summary())
        return row | {"check": [check.shift, *check.sigmas, check.gain]}


def _first_order(study: Study, sky: str, r: float) -> Results:
    simulation = pysm("litebird", r, SKIES[sky][1])
    # Where r is off by many σ, intervals say nothing that the bias does not.
    analysis = FirstOrder(sky, r, samples=0 if sky in ("x3", "x6") else 32)
    count = 3 * COUNT if (sky, r) == ("pysm", 0.001) else COUNT  # the headline case
    return study.run(f"modulated_{sky}_r{r:g}", simulation, count, analysis, **MODULATED)


def _flat(study: Study, sky: str, r: float) -> Results:
    if sky == "pysm":
        return flat_posterior(study, 15, r)
    return study.run(f"flat_{sky}_r{r:g}", pysm("litebird", r, SKIES[sky][1]), COUNT, Estimate())


def _second_order(study: Study, sky: str) -> Results:
    count = _SECOND_ORDER[sky]
    simulation = pysm("litebird", 0.001, SKIES[sky][1])
    return study.run(
        f"second_{sky}", simulation, count, SecondOrder(sky), expansion_order=2, **MODULATED
    )


def first_order(study: Study) -> dict[str, str]:
    rows = []
    for sky, r in product(SKIES, (0.001, 0.01)):
        flat = _flat(study, sky, r)
        cells = calibration(_first_order(study, sky, r), r)
        rows.append([SKIES[sky][0], r, *cells, spread(flat["r_free"]), bias(flat, r)])
    panels = {
        f"PySM sky, r = {r:g}": (
            r,
            {
                "flat": _flat(study, "pysm", r)["r_free"],
                "modulated": _first_order(study, "pysm", r)["r_free"],
            },
        )
        for r in (0.001, 0.01)
    }
    results = _first_order(study, "pysm", 0.001)
    scatters = [spread(results[f"sigma_{name}"], 1, 3) for name in ("beta_s", "beta_d", "T_d")]
    means = [spread(results[name], 1, 3) for name in ("beta_s", "beta_d", "T_d")]
    truth = pysm("litebird", 0.001).truth
    return {
        "modulated": table(("Sky", "r", *CALIBRATION_HEADER, "Flat: 10³ r", "Bias / σ"), rows),
        "modulated_figure": histograms(study.images / "modulated.png", panels),
        "scatters": table(
            ("", "β_s", "β_d", "T_d / K"),
            [
                ["Fitted mean", *means],
                [
                    "Mean of the kept sky",
                    *(f"{truth[name]:.3f}" for name in ("beta_s", "beta_d", "T_d")),
                ],
                ["Fitted rms", *scatters],
            ],
        ),
    }


def templates(study: Study) -> dict[str, str]:
    own = _first_order(study, "pysm", 0.001)["r_free"]
    pure = study.run(
        "pure_templates",
        pysm("litebird", 0.001),
        100,
        FirstOrder("pysm", 0.001, pure_templates=True),
        **MODULATED,
    )
    return {"template_shift": spread(own[: pure["r"].size] - pure["r_free"], 1 / own.std(), 3)}


def second_order(study: Study) -> dict[str, str]:
    rows, panels = [], {}
    for sky in _SECOND_ORDER:
        first, second = _first_order(study, sky, 0.001), _second_order(study, sky)
        warned = np.mean([expansion_fails(*check) for check in second["check"]])
        rows.append(
            [SKIES[sky][0], *calibration(second, 0.001)[:3], bias(first, 0.001), f"{warned:.0%}"]
        )
        if sky in ("two", "x3"):
            samples = {
                "first order": first["r_free"][: second["r"].size],
                "second order": second["r_free"],
            }
            panels[SKIES[sky][0]] = (0.001, samples)
    header = ("Sky", *CALIBRATION_HEADER[:3], "First order: bias / σ", "Check warns")
    return {
        "second_order": table(header, rows),
        "second_order_figure": histograms(study.images / "second_order.png", panels),
    }


def sensitivity(study: Study) -> dict[str, str]:
    """Fisher errors at the foreground parameters that one realization gives at Nside 4."""
    best = fit(Posterior(pysm("litebird", 0.001).realize(), **MODULATED)).params | {"s": 1.0}
    rows = []
    for nside, prior in product((4, 8), ("flat", "modulated")):
        posterior = Posterior(
            pysm("litebird", 0.001, nside=nside).realize(), foreground_prior=prior
        )
        point = {name: best[name] for name in posterior.start}
        found = [forecast(posterior, point | {"r": r}) for r in (0.0, 0.001)]
        errors = [f"{1e3 * each.sigma_r:.2f}" for each in found]
        rows.append([nside, prior, f"{found[0].cleaned_noise:.1f}", *errors])
    header = ("Nside", "Prior", "Cleaned noise / µK·arcmin", "10³ σ(r = 0)", "10³ σ(r = 0.001)")
    return {"sensitivity": table(header, rows)}


SECTIONS = (first_order, templates, second_order, sensitivity)
