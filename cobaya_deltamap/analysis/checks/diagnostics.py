"""Goodness of fit, and what a poor fit may mean."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from cobaya_deltamap.analysis.fisher import fisher_errors
from cobaya_deltamap.analysis.fitting import Fit, fit
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import RARE, Finding, collecting, trusted
from cobaya_deltamap.base.parameters import LENSING
from cobaya_deltamap.inference.part import Residuals
from cobaya_deltamap.inference.posterior import Posterior

from .angle_effect import AngleEffect, mends_fit, with_angles
from .angles import Angles, measure_angles
from .slips import find_slip, implausible, odd_depths, too_faint
from .splits import split_findings
from .template_match import TemplateMatch, match_template

_SIGMAS = 4.0
_REJECTED = 4.0  # in −2 ln L, at the end of the plausible range
_NOISY_CHANNEL = 1.3  # residual over stated noise, which is at most 1 on average
_GROSS = 10.0  # χ² per degree of freedom, before any fit
_CALIBRATED = "they are part of the calibration."
_DISTORTED = "the poor fit would distort them."


@dataclass(frozen=True, eq=False)
class PartFit:
    """The goodness of one part's fit."""

    name: str
    chi2: float
    degrees_of_freedom: int
    cleaned_noise: float
    residuals: Residuals

    @property
    def p_value(self) -> float:
        """From the scaled χ² distribution with the mean and the variance of the part's χ²."""
        scale = self.residuals.chi2_variance
        return float(stats.chi2.sf(self.chi2 / scale, self.degrees_of_freedom / scale))

    @property
    def poor(self) -> bool:
        return not RARE < self.p_value < 1 - RARE

    @property
    def odd_channel(self) -> int | None:
        """The channel whose residual is furthest from its stated noise, if that is no accident."""
        # With splits the residual power can scatter down to zero, where its root is too steep.
        ratios = np.nan_to_num(self.residuals.ratios, nan=1.0)
        offsets = np.where(ratios < 1, (ratios**2 - 1) / 2, ratios - 1)
        sigmas = np.abs(offsets) / self.residuals.scatter
        if sigmas.max() > _SIGMAS:
            return int(sigmas.argmax())
        return int(offsets.argmax()) if self.poor and offsets.max() > _NOISY_CHANNEL - 1 else None


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`angles` are the polarization angles, or the reason why there are none.

    `angle_effect` is None unless they were detected. `template` is None unless a lensing template
    could be tested.
    """

    fit: Fit
    parts: list[PartFit]
    findings: list[Finding]
    angles: Angles | str
    angle_effect: AngleEffect | None = None
    template: TemplateMatch | None = None

    @property
    def failed(self) -> bool:
        """Whether r is in doubt."""
        return not trusted(self.findings)

    @property
    def warnings(self) -> list[str]:
        """The findings in words."""
        return list(map(str, self.findings))


def diagnose(
    posterior: Posterior,
    added: Array | None = None,
    inspect_inputs: Callable[[], list[Finding]] = list,
) -> Diagnosis:
    """Fit the dataset and, if the fit is poor or implausible, look for the cause.

    `added` is the regularizing noise in the maps, if it is known. `inspect_inputs` lists the faults
    of the maps from which the dataset was made.
    """
    with collecting():  # what the trial models and corrections note is not true of `posterior`
        found = _diagnose(posterior, added, inspect_inputs)
    of_splits = split_findings(posterior.dataset)
    return replace(found, findings=[*of_splits, *found.findings, *posterior.findings])


def _diagnose(
    posterior: Posterior, added: Array | None, inspect_inputs: Callable[[], list[Finding]]
) -> Diagnosis:
    if slipped := _gross_slip(posterior, added, inspect_inputs):
        return slipped
    found = fit(posterior)
    parts = _part_fits(posterior, found)
    poor, turnable = any(part.poor for part in parts), _turnable(posterior)
    angles = _calibrated_angles(posterior) or measure_angles(turnable, found.params)
    free = _freed(turnable, angles)
    mended = bool(
        poor and free and isinstance(angles, Angles) and mends_fit(turnable, free, found, angles)
    )

    # Without redundant channels χ² says little, and a slip can pass for a large r.
    blind = any(np.isnan(part.residuals.ratios).all() for part in parts)
    suspect = poor or blind or bool(posterior.findings or _edges(found))
    suspect |= bool(implausible(posterior, found))
    slips = [] if mended else _find_slips(posterior, found, added, suspect, inspect_inputs)
    template = match_template(posterior, None if slips else found.params)
    doubts = [template.finding] if template and template.finding else []
    # Angles from a χ² take up some of any other fault.
    if isinstance(angles, Angles) and (slips or (poor and not mended and not angles.from_eb)):
        angles = _DISTORTED
    if not (free and isinstance(angles, Angles)):
        doubts += _findings(posterior, found, parts, slips)
        return Diagnosis(found, parts, doubts, angles, template=template)

    effect = AngleEffect.of(
        turnable, free, found if turnable is posterior else fit(turnable), angles
    )
    if mended or effect.matters:
        remedy = "Leave them free, with --free 'angle_*'."
        doubts.append(Finding("angles_bias_r", effect.describe(cause_of_misfit=mended), remedy))
    if turnable is posterior:
        doubts += _findings(free, effect.after, _part_fits(free, effect.after), [])
    elif not mended:
        doubts += _findings(posterior, found, parts, [])
    refined = angles if angles.from_eb else measure_angles(free, effect.after.params)
    return Diagnosis(found, parts, doubts, refined, effect, template)


def _gross_slip(
    posterior: Posterior, added: Array | None, inspect_inputs: Callable[[], list[Finding]]
) -> Diagnosis | None:
    """Data that are far off take long to fit in both parts, so the exact part is tried first.

    If that shows a slip, its fit stands for that of the whole.
    """
    if len(posterior.parts) == 1:
        return None
    if posterior.chi2(posterior.start) < _GROSS * posterior.degrees_of_freedom:
        return None
    exact = _for_slips(posterior)
    own = fit(exact)
    if not (slips := _find_slips(exact, own, added, True, inspect_inputs)):
        return None
    found = fit(posterior, fixed=own.params)
    template = match_template(posterior, None)
    slips += [template.finding] if template and template.finding else []
    return Diagnosis(found, _part_fits(posterior, found), slips, _DISTORTED, template=template)


def _calibrated_angles(posterior: Posterior) -> str:
    """Why the angles need no check of their own, if they do not."""
    if posterior.findings:
        return _DISTORTED
    found = posterior.calibration
    if not (found and found.priors["angle"].all()):
        return ""
    advice = posterior.dataset.eb_advice * (posterior.options.parts != "exact")
    return f"only an exact part's are calibrated. {advice}" if advice else _CALIBRATED


def _freed(posterior: Posterior, angles: Angles | str) -> Posterior | None:
    """`posterior` with the angles free, if they are detected and it can have them."""
    if isinstance(angles, Angles) and angles.detected(posterior):
        with suppress(InputError):
            return with_angles(posterior, angles)
    return None


def _turnable(posterior: Posterior) -> Posterior:
    """`posterior`, or its exact part if the wavelet part is from before it kept E modes."""
    if len(posterior.parts) > 1 and posterior.dataset.eb_advice:
        return posterior.rebuilt(posterior.dataset, parts="exact")
    return posterior


def _edges(found: Fit) -> list[str]:
    """The parameters at a bound. Zero is a natural one, and so are those of a correlation."""
    return [name for name in found.at_bounds if found.params[name] and not name.startswith("corr_")]


def _findings(
    posterior: Posterior, found: Fit, parts: list[PartFit], slips: list[Finding]
) -> Iterator[Finding]:
    doubted = [part for part in parts if part.poor or part.odd_channel is not None]
    yield from slips or (_explain(posterior, part) for part in doubted)
    if not (slips or doubted) and (lensing := _odd_lensing(posterior, found)):
        yield lensing
    elif not slips and _rejects_real_sky(posterior, found):
        values = [f"{k} = {found.params[k]:.3g}" for k in implausible(posterior, found)]
        yield Finding(
            "implausible_fit",
            f"The best fit, with {' and '.join(values)}, is not that of the real sky.",
            "Check the sign of U (`polarization_convention`), the units, pixel ordering, noise "
            "levels, beams, bandpasses and foreground model."
            + " Delensed maps need --free A_lens."
            * (not posterior.keeps_maps),
        )
    if edges := ", ".join(_edges(found)):
        yield Finding(
            "parameter_at_edge",
            f"The best fit is at the edge of the default range of {edges}.",
            "Either the data hardly measure that, and it needs a prior or more channels, or the "
            "foreground model does not suit them.",
            edges,
        )
    if not found.converged:
        yield Finding(
            "fit_not_converged",
            "The fit did not converge.",
            "Check the units and the noise, or fit a smaller model with --foregrounds.",
        )


def _rejects_real_sky(posterior: Posterior, found: Fit) -> bool:
    """Whether the best r, s or τ is implausible, and not merely for want of precision."""
    if not (moved := implausible(posterior, found)):
        return False
    refit = fit(posterior, fixed=moved, start=found)
    rise = refit.minus_2_log_posterior - found.minus_2_log_posterior
    return bool(implausible(posterior, refit)) or rise > _REJECTED


def _part_fits(posterior: Posterior, found: Fit) -> list[PartFit]:
    """The fitted parameters are taken from the degrees of freedom of the first part."""
    params, spectra = posterior.cosmology.at(found.params)
    fitted = posterior.degrees_of_freedom - found.degrees_of_freedom
    return [
        PartFit(
            part.name,
            part.evaluate(params, spectra, "cleaned").chi2,
            part.degrees_of_freedom - fitted * (part is posterior.parts[0]),
            part.noise_level(params, spectra),
            part.residuals(params, spectra),
        )
        for part in posterior.parts
    ]


def _find_slips(
    posterior: Posterior,
    found: Fit,
    added: Array | None,
    suspect: bool,
    inspect_inputs: Callable[[], list[Finding]],
) -> list[Finding]:
    """Slips are looked for in maps, so any part that keeps none is left out."""
    if not posterior.keeps_maps:
        return inspect_inputs() if suspect else []
    if not (suspect or too_faint(posterior, added).any() or odd_depths(posterior.dataset)):
        return []
    if faults := inspect_inputs():
        return faults
    simpler = _for_slips(posterior)
    if "s" not in posterior.model.free:  # a wrong unit shows in s
        simpler = simpler.rescaling(simpler.start)
    slip = find_slip(simpler, found if simpler is posterior else fit(simpler), added)
    return [slip] if slip else []


def _for_slips(posterior: Posterior) -> Posterior:
    """The part that keeps maps, with the channels as they are stated."""
    if len(posterior.parts) == 1 and not (posterior.calibration or posterior.findings):
        return posterior
    return posterior.rebuilt(posterior.dataset, parts="exact", self_calibration=False)


def _odd_lensing(posterior: Posterior, best: Fit) -> Finding | None:
    """χ² hardly tests the CMB's own B modes, and with both parts r makes up for their lensing."""
    if len(posterior.parts) == 1 or LENSING.name in {*posterior.model.free} - {*posterior.priors}:
        return None
    wavelet = posterior.rebuilt(posterior.dataset, parts="wavelet")
    start = {name: prior.mean for name, prior in posterior.priors.items() if name == LENSING.name}
    wavelet = wavelet.under(wavelet.model.rescaling(posterior.cosmology.at(best.params | start)[1]))
    found = fit(wavelet, negative_r=True)
    amplitude, error = found.params["s"], fisher_errors(wavelet, found.params)["s"]
    if not (found.converged and abs(amplitude - 1) > _SIGMAS * error):
        return None
    return Finding(
        "odd_lensing",
        f"The lensing B modes have {amplitude:.2f} ± {error:.2f} of their expected power, which "
        "biases r.",
        "For delensed maps, give --free A_lens, or "
        "list it as `free` in the survey's `cosmology`. Otherwise check the units, beams, transfer "
        "functions and --cosmology.",
    )


def _explain(posterior: Posterior, found: PartFit) -> Finding:
    ratio, odd = found.chi2 / found.degrees_of_freedom, found.odd_channel
    where = f" in the {found.name}" if len(posterior.parts) > 1 else ""
    ratios, dataset = found.residuals.ratios, posterior.dataset
    low = bool((ratio if found.poor or odd is None else ratios[odd]) < 1)
    message = f"χ² per degree of freedom is {ratio:.3g}{where}: {dataset.misfit_cause(low, odd)}"
    if odd is None:
        remedy = "Check the noise first. Then try without the outermost channels." * (not low)
        return Finding("poor_fit", message, remedy)
    name = dataset.channels[odd].name
    message += f" The residual of channel {name} is {ratios[odd]:.3g} times its noise."
    return Finding(
        "poor_fit", message, "Check that channel, or leave it out with --channels.", name
    )
