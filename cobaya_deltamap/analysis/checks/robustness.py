"""What a good fit can hide: does r move with the choices made?"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cobaya_deltamap.analysis.fisher import sigma_r
from cobaya_deltamap.analysis.fitting import Fit, fit
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, collecting
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.inference.sky.sky_model import scatter_names

from .expansion_order import INCONCLUSIVE
from .wider_mask import BRIGHT_SHARE, without_bright_sky

LARGEST_SHIFT = 1.0
"""In units of the error on r."""
BY_CHANCE = 3.5
"""In units of the scatter that the loss of data explains."""
_KNOWN_SCATTER = 3.0  # times the typical rms of an index, up to which r is known to hold
_WIDEST_SCATTER = 4.5
_REJECTED = 9.0  # in −2 ln L


@dataclass(frozen=True)
class Variation:
    """A fit with one thing changed, with its Fisher error and the `shift` of r from the baseline.

    `by_chance` is the scatter of that shift on a sky that the model describes. `tension` is
    the shift over the largest that passes, but without any fall below r = 0: the true r is not
    there, and the likelihood is so far from a Gaussian that a fit often runs to its bound.
    """

    name: str
    fit: Fit
    sigma: float
    shift: float = 0.0
    by_chance: float = 0.0
    tension: float = 0.0


@dataclass(frozen=True)
class RobustnessCheck:
    """`skipped` names the variations that the dataset does not allow."""

    baseline: Variation
    variations: list[Variation]
    skipped: list[str]
    scattered: list[str]

    @property
    def findings(self) -> list[Finding]:
        """Reasons not to trust r. The list is empty if there are none."""
        found = [
            Finding(
                "r_moves",
                f"r moves {v.name}, by {abs(v.tension):.2f} "
                "times the most that its error or chance explains. Foregrounds are probably left "
                "in it.",
                "Use a wider mask, fewer multipoles or a freer foreground model, until r holds "
                "still.",
            )
            for v in self.variations
            if abs(v.tension) > 1
        ]
        if names := ", ".join(self.scattered):
            message = f"{names}: the spectra vary more than on any sky where r is known to hold."
            found.append(Finding("foregrounds_too_variable", message, "Use a wider mask.", names))
        if not all(_settled(each.fit) for each in (self.baseline, *self.variations)):
            found.append(INCONCLUSIVE)
        return found

    @property
    def warnings(self) -> list[str]:
        """The findings in words."""
        return list(map(str, self.findings))


def _settled(found: Fit) -> bool:
    """At the lowest r, a covariance is nearly singular, and the rest need not converge."""
    return found.converged or (found.params["r"] < 0 and "r" in found.at_bounds)


def check_robustness(dataset: Dataset, **options: Any) -> RobustnessCheck:
    """Fit a `dataset` of masked maps or cross-spectra as it is, and with each variation.

    `options` go to `Posterior`. The fits may have negative r, so that the bound at zero hides
    no shift.
    """
    if not dataset.parts:
        raise InputError(f"{dataset.source}: this needs format 2 or 3. Use check_expansion.")
    posterior = Posterior(dataset, **options)
    with collecting():  # what a variation notes of its model is not true of `posterior`
        return _vary(dataset, posterior, options)


def _vary(dataset: Dataset, posterior: Posterior, options: Mapping[str, Any]) -> RobustnessCheck:
    best = fit(posterior, estimator="joint", negative_r=True)
    level = {"r": max(best.params["r"], 0.0)}
    baseline = Variation("as it is", best, sigma_r(posterior, best.params | level))
    variations, skipped = [], []
    for name, changed, settings in _variations(dataset, posterior):
        try:
            other = Posterior(changed(), **{**options, **settings})
        except InputError:
            skipped.append(name)
            continue
        names = [*other.stated_values]  # τ, without an exact part
        if "prior_slope" not in settings:
            # With fewer data a fit can take a scatter to zero, and r then gains what that had.
            names += scatter_names(other.options)
        held = {name: best.params[name] for name in names}
        found = fit(other, estimator="joint", fixed=held, start=best, negative_r=True)
        shift = found.params["r"] - best.params["r"]
        # Both errors are taken at one r, halfway between the two fits.
        middle = {"r": max(best.params["r"] + shift / 2, 0.0)}
        errors = sigma_r(other, found.params | middle), sigma_r(posterior, best.params | middle)
        by_chance = float(np.sqrt(abs(errors[0] ** 2 - errors[1] ** 2)))
        tension = max(shift, -level["r"]) / max(
            LARGEST_SHIFT * baseline.sigma, BY_CHANCE * by_chance
        )
        sigma = sigma_r(other, found.params | level)
        variations.append(Variation(name, found, sigma, shift, by_chance, tension))
    return RobustnessCheck(baseline, variations, skipped, _scattered(posterior, best))


def _scattered(posterior: Posterior, best: Fit) -> list[str]:
    """The indices that vary too much over the sky, and not merely for want of precision.

    One index can stand in for another, so all are held within the known range at once.
    """
    scatters = [name for name in scatter_names(posterior.options) if name.startswith("sigma_")]
    typical = {name: posterior.start[name] for name in scatters}
    if not (wide := [k for k, rms in typical.items() if best.params[k] > _WIDEST_SCATTER * rms]):
        return []
    known = {name: min(best.params[name], _KNOWN_SCATTER * rms) for name, rms in typical.items()}
    held = fit(posterior, estimator="joint", fixed=known, start=best, negative_r=True)
    return wide * (held.minus_2_log_posterior - best.minus_2_log_posterior > _REJECTED)


def _variations(
    dataset: Dataset, posterior: Posterior
) -> Iterator[tuple[str, Callable[[], Dataset], Mapping[str, Any]]]:
    """A name, what makes the dataset, and the options that change."""
    parts = posterior.options.parts
    wider = f"without the brightest {BRIGHT_SHARE:.0%} of the kept sky"
    yield wider, partial(without_bright_sky, dataset), {}
    for name, cut in dataset.scale_cuts():
        yield name, partial(_itself, cut), {}
    if parts == "all":
        for part in dataset.parts:
            yield f"in the {part} part alone", partial(_itself, dataset), {"parts": part}
    names = [c.name for c in sorted(dataset.channels, key=lambda c: c.band.frequency)]
    for end in (names[0], names[-1]):
        yield f"without {end}", partial(dataset.select, [n for n in names if n != end]), {}
    if posterior.options.modulated and not posterior.options.fits_moments:
        slope = max(posterior.options.prior_slope - 1, -8.0)
        yield f"with prior_slope {slope:g}", partial(_itself, dataset), {"prior_slope": slope}


def _itself(dataset: Dataset) -> Dataset:
    return dataset
