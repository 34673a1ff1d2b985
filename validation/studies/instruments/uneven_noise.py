"""r and τ on the fast path for uneven noise: bias, coverage, and the difference from the dense."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cobaya_deltamap import Posterior, SurveySimulation, fit
from cobaya_deltamap.analysis.fitting import deviance
from cobaya_deltamap.analysis.minimizer import minimize
from cobaya_deltamap.physics.cmb import PLANCK_2018
from validation.harness.analyses import Row, beyond_the_cmb
from validation.harness.instruments import three_telescopes, two_satellites
from validation.harness.intervals import Curvature, marginal_r_and_tau
from validation.harness.report import offset, spread, table
from validation.harness.skies import planck_mask, sky
from validation.harness.study import Results, Study

_INPUT = {"r": 0.001, "tau": PLANCK_2018["tau"]}
_NSIDE, _FITS, _DENSE_FITS, _SAMPLES = 32, 100, 10, 128
_INSTRUMENTS = {
    "litebird": ("LiteBIRD", three_telescopes),
    "planck_wmap": ("Planck and WMAP", two_satellites),
}
_COLUMNS = {"r": ("10³ r", 1e3, 2), "tau": ("τ", 1, 4)}  # the title, the scale and the digits


def simulation(name: str, folder: Path, lmax: int = 11) -> SurveySimulation:
    """One of the instruments, whose files go into `folder`."""
    channels, mask = _INSTRUMENTS[name][1](folder, _NSIDE), planck_mask(80)
    return SurveySimulation(
        channels, r=_INPUT["r"], sky=sky("d1s1"), mask=mask, nside=_NSIDE, lmax=lmax
    )


def _describe(posterior: Posterior, best: dict[str, float], curvature: Curvature) -> Row:
    """For r and τ: the maximum without the bound r ≥ 0, and the marginal posterior with it."""
    free = best
    if best["r"] < 1e-12:  # below zero the foreground parameters barely move
        held = beyond_the_cmb(posterior, best)
        free = fit(posterior, fixed=held, start=best, negative_r=True).params
    marginals = marginal_r_and_tau(posterior, best, curvature, _SAMPLES)
    row: Row = best | {"samples": marginals[0].effective_samples}
    for (name, true), found in zip(_INPUT.items(), marginals, strict=True):
        row |= {f"{name}_free": free[name], f"{name}_mean": found.mean}
        row |= {f"{name}_std": found.std, f"{name}_level": found.level(true)}
    return row


@dataclass(frozen=True)
class Measure:
    """r and τ on one path. The dense path starts from the fast one's maximum and curvature."""

    path: str

    def __call__(self, posterior: Posterior) -> Row:
        assert "uneven" in posterior.description
        found = fit(posterior)
        curvature = Curvature.of(posterior, found.params)
        if self.path == "auto":
            return found.summary() | _describe(posterior, found.params, curvature)
        dense, space = posterior.rebuilt(posterior.dataset, path="dense"), curvature.coordinates
        start = np.clip(space.encode(found.params), space.low, space.high)
        objective = space.objective(deviance(dense), dense.stated_values)
        own = minimize(objective, start, space.low, space.high, curvature.hessian)
        best = dense.stated_values | space.decode(own.x) | space.at_bounds(own.x)
        return {"converged": own.converged} | _describe(dense, best, curvature)


def _calibration(title: str, name: str, true: float, found: Results) -> list[object]:
    label, scale, digits = _COLUMNS[name]
    values, level = found[f"{name}_free"], found[f"{name}_level"]
    return [
        *(title, label, values.size, spread(values, scale, digits), offset(values, true)),
        *(f"{(level < share).mean():.0%}" for share in (0.68, 0.95)),
        f"{scale * found[f'{name}_std'].mean():.{digits}f}",
    ]


def _difference(title: str, name: str, fast: Results, dense: Results) -> list[object]:
    """The shifts are in units of the scatter of the fast path's best fits."""
    count, scatter = dense[name].size, fast[f"{name}_free"].std(ddof=1)
    shifts = (
        (fast[key][:count] - dense[key]) / scatter for key in (f"{name}_free", f"{name}_mean")
    )
    widths = fast[f"{name}_std"][:count] / dense[f"{name}_std"] - 1
    return [
        *(title, "τ" if name == "tau" else name, count),
        *(f"{np.sqrt(np.mean(each**2)):.2f}" for each in shifts),
        f"{widths.mean():+z.1%} ± {widths.std(ddof=1) / count**0.5:.1%}",
    ]


def uneven_noise(study: Study) -> dict[str, str]:
    calibration, differences, fits = [], [], {}
    for name, (title, _) in _INSTRUMENTS.items():
        with TemporaryDirectory() as folder:
            survey = simulation(name, Path(folder))
            fast = fits[name] = study.run(f"uneven_{name}", survey, _FITS, Measure("auto"))
            dense = study.run(f"uneven_{name}_dense", survey, _DENSE_FITS, Measure("dense"))
        calibration += [_calibration(title, each, true, fast) for each, true in _INPUT.items()]
        differences += [_difference(title, each, fast, dense) for each in _INPUT]
    header = ("Fits", "Best fit", "Bias / σ", "68% covers", "95% covers", "Width")
    compared = ("Fits", "Shift of the best fit / σ", "Shift of the mean / σ", "Change in width")
    planck = fits["planck_wmap"]
    lowered = (planck["tau_mean"].mean() - _INPUT["tau"]) / planck["tau_free"].std(ddof=1)
    return {
        "uneven_tau_mean": f"{lowered:+z.2f}",
        "uneven_samples": f"{planck['samples'].mean():.0f}",
        "uneven": table(("Instrument", "", *header), calibration),
        "uneven_dense": table(("Instrument", "", *compared), differences),
    }


SECTIONS = (uneven_noise,)
