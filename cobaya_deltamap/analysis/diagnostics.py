"""Goodness of fit, and a search for the usual slips in a dataset."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..arrays import Array
from ..inference.posterior import Posterior
from .fitting import Fit, fit
from .forecasting import depth

_RARE = 1e-3
_PLAUSIBLE_S = (0.4, 2.5)
_PLAUSIBLE_R = 0.2
_DECISIVE = 25.0  # in −2 ln L
_NOISY_CHANNEL = 1.3  # residual over stated noise, which is at most 1 on average


@dataclass(frozen=True)
class Diagnosis:
    """`residuals` is each channel's rms residual over its stated noise, or NaN without noise."""

    fit: Fit
    p_value: float
    cleaned_noise: float
    residuals: list[float]
    warnings: list[str]


def diagnose(posterior: Posterior) -> Diagnosis:
    """Fit the dataset and, if the fit is poor or implausible, look for the cause."""
    found = fit(posterior)
    cleaned = posterior.clean(found.params)
    p_value = float(stats.chi2.sf(found.chi2, found.degrees_of_freedom))
    residuals = _over_noise(posterior, cleaned.residuals)

    warnings = []
    poor = not _RARE < p_value < 1 - _RARE
    r, s = found.params["r"], found.params["s"]
    implausible = r > _PLAUSIBLE_R or not _PLAUSIBLE_S[0] < s < _PLAUSIBLE_S[1]
    slip = _find_slip(posterior, found) if poor or implausible else None
    if slip:
        warnings.append(slip)
    elif poor:
        warnings.append(_explain_chi2(posterior, found, residuals))
    if implausible and not slip:
        warnings.append(
            f"r = {r:.3g} and s = {s:.3g} are not those of the real sky. Check the noise levels, "
            "the beams, the bandpasses and the foreground model."
        )
    if edges := [name for name in found.at_bounds if found.params[name]]:
        warnings.append(f"The best fit is at the edge of the default range of {', '.join(edges)}.")
    if not found.converged:
        warnings.append("The fit did not converge.")
    return Diagnosis(
        found, p_value, posterior.space.white_level(cleaned.noise), residuals, warnings
    )


def _over_noise(posterior: Posterior, maps: Array) -> list[float]:
    """The rms of each channel's values over that of its stated noise; NaN if either is zero."""
    space, dataset, ratios = posterior.space, posterior.dataset, []
    for channel, values in zip(dataset.channels, np.moveaxis(maps, -2, 0), strict=True):
        white = depth(dataset, channel) if channel.noise.level else 0.0
        stated = np.hypot(white, space.pixel_noise_as_white(channel.noise.pixel_level))
        measured = space.white_level(space.power(values))
        ratios.append(measured / stated if measured and stated else np.nan)
    return ratios


def _find_slip(posterior: Posterior, found: Fit) -> str | None:
    """Try each usual slip in each channel, and in all at once. Name the one that mends the fit."""
    dataset = posterior.dataset
    subjects: list[tuple[str, int | slice]] = [("All channels seem", slice(None))]
    subjects += [(f"Channel {c.name} seems", i) for i, c in enumerate(dataset.channels)]

    def changed(rows: int | slice, factors: float | Array) -> Posterior:
        maps = dataset.maps.copy()
        maps[rows] *= factors
        return posterior.with_maps(replace(dataset, maps=maps))

    def misfit(candidate: Posterior) -> float:
        """How far χ² is from its mean, on a log scale, at ordinary parameters."""
        return abs(
            np.log(max(candidate.chi2(candidate.start), 1e-300) / candidate.degrees_of_freedom)
        )

    slips: list[tuple[str, float | Array]] = [
        (
            "to have the wrong sign of U. If it follows the IAU, set "
            "`polarization_convention: IAU`.",
            np.array([[1.0], [-1.0]]),
        )
    ]
    for factor in (1e3, 1e6):
        for word, remedy in (("large", 1 / factor), ("small", factor)):
            slips.append((f"a factor of {factor:.0f} too {word}. Check the units.", remedy))
    trials = [(who, what, rows, fix) for who, rows in subjects for what, fix in slips]
    who, what, rows, fix = min(trials, key=lambda trial: misfit(changed(*trial[2:])))
    mended = changed(rows, fix)
    if np.ndim(fix):  # a change of sign keeps the volume, so the likelihoods can be compared
        after = mended.evaluate(fit(mended).params).log_likelihood
        better = 2 * (after - posterior.evaluate(found.params).log_likelihood) > _DECISIVE
    else:
        # Shrinking a map lowers χ² whatever is wrong, but no map is fainter than its own noise.
        levels = np.array(_over_noise(mended, mended.space.project(mended.dataset)[0]))[rows]
        better = misfit(mended) < misfit(posterior) - np.log(3) and not np.any(levels < 0.2)
    return f"{who} {what}" if better else None


def _explain_chi2(posterior: Posterior, found: Fit, residuals: list[float]) -> str:
    ratio = found.chi2 / found.degrees_of_freedom
    message = f"χ² per degree of freedom is {ratio:.3g}: "
    if ratio < 1:
        return (
            message + "the stated noise level seems too high. Noise is in µK·arcmin, for Q and U."
        )
    message += "the stated noise level seems too low, or the foreground model does not fit."
    if np.nan_to_num(residuals).max() > _NOISY_CHANNEL:
        worst = int(np.nanargmax(residuals))
        name = posterior.dataset.channels[worst].name
        message += f" The residual of channel {name} is {residuals[worst]:.2g} times its noise."
    return message
