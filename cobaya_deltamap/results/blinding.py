"""What a blind analysis may show. All is allowed by name, so whatever is new stays hidden.

Beside r and the CMB's B modes, that leaves out the error on r, which grows with r, and the lensing
power, which the B modes measure.
"""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from cobaya_deltamap.base.findings import Finding, as_entries, from_entries, passing_on
from cobaya_deltamap.base.parameters import OPTICAL_DEPTH
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.sky.sky_model import foreground_parameters

from . import Summary

OPEN_CODES = frozenset(
    """
    aliasing approximate_likelihood approximate_sky_fraction assumed_multipoles assumed_units
    bands_left_out biased_determinant calibration_failed calibration_outside_prior
    chain_damaged chain_mended chain_not_converged
    channels_disagree channels_mismatched coarse_table component_not_separated component_omitted
    e_modes_left_out eb_leakage_ignored emission_under_mask expansion_fails fit_not_converged
    foregrounds_too_variable input_slip mask_keeps_plane mask_weights_ignored misordered_map
    misordered_mask missing_transfer_function modes_counted_twice modes_lost modes_may_count_twice
    negative_values noise_correlation_ignored noise_correlation_uncertain noise_spectrum_unstated
    old_preparation paper_preparation part_left_out poor_fit repeated_map
    shared_split_noise singular_covariance stale_chain stated_prior
    splits_differ splits_differ_slightly
    simulations_biased simulations_fail_check simulations_left_out simulations_not_covered
    small_bias
    template_partly_used unequal_beams uneven_noise unlisted_sources unusual_input unused_setting
    """.split()  # noqa: SIM905
)
"""The findings that are shown whole. The others lose their numbers."""
OPEN_FIGURES = (
    *("foregrounds", "spectrum_EE", "foreground_maps", "residual_maps"),
    *("simulations", "splits"),
)

_NUMBER = re.compile(
    r"(?<![\w.])\d+[A-Za-df-z]\w*|((?<![A-Za-z_\d])[-+−]?\.?\d(?:[.,]?\d|e[-+]?\d)*)"
)
Allowed = Mapping[str, Any] | Callable[[Any], Any]


def without_numbers(text: str) -> str:
    """With # in the place of each. Names such as 40GHz stay."""
    return _NUMBER.sub(lambda found: "#" if found[1] else found[0], text)


def blind_finding(finding: Finding) -> Finding:
    if finding.code in OPEN_CODES:
        return finding
    message, remedy = map(without_numbers, (finding.message, finding.remedy))
    return replace(finding, message=message, remedy=remedy)


def noting_blindly(blind: Callable[[], bool]) -> AbstractContextManager[list[Finding]]:
    """Pass on what the block notes, as far as it may be shown if that is `blind` by then."""
    return passing_on(lambda finding: blind_finding(finding) if blind() else finding)


def open_parameters(model: Model) -> list[str]:
    """Those of the foregrounds and the instrument, and τ, which the E modes measure."""
    return [
        p.name for p in (OPTICAL_DEPTH, *foreground_parameters(model.options), *model.systematics)
    ]


def blind_check(check: Summary, parameters: Collection[str]) -> Summary:
    return dict(_kept(check, _check(parameters)))


def blind_robustness(found: Summary) -> Summary:
    return dict(_kept(found, _ROBUSTNESS))


def blind_result(result: Summary, parameters: Collection[str]) -> Summary:
    """The content of result.json, with these `parameters` alone, and no warnings yet."""
    allowed = {
        **_whole("status", "trusted", "blind", "blinding", "chain", "model", "prepared_by"),
        **_whole("preparation", "survey", "options", "dataset_checksum", "others_checksum"),
        **_whole("multipoles", "sources", "splits", "written", "versions", "citation"),
        "parameters": _named(parameters),
        "check": _check(parameters),
        "robustness": _ROBUSTNESS,
        "simulations": _whole(
            "count", "used", "bias_r", "bias_error", "scatter_r", "sigma_r", "fits"
        )
        | _whole("coverage_68", "coverage_95", "failed_check", "p_values"),
        "band_powers": lambda bands: [band for band in bands if band["field"] == "EE"],
        "joint": _whole("file", "theory", "cosmology") | {"chi2": dict.fromkeys},
    }
    return dict(_kept(result, allowed))


def _kept(value: Any, allowed: Allowed | None) -> Any:
    """`value` with None in the place of each entry that is not `allowed`."""
    if value is None or allowed is None:
        return None
    if callable(allowed):
        return allowed(value)
    if isinstance(value, list):
        return [_kept(each, allowed) for each in value]
    return {key: _kept(each, allowed.get(key)) for key, each in value.items()}


def _whole(*keys: str) -> dict[str, Allowed]:
    return dict.fromkeys(keys, lambda value: value)


def _named(names: Collection[str]) -> Allowed:
    return lambda values: {name: each for name, each in values.items() if name in names}


def _findings(entries: list[Summary]) -> list[dict[str, str]]:
    return as_entries(map(blind_finding, from_entries(entries)))


def _check(parameters: Collection[str]) -> Allowed:
    return {
        **_whole("passed", "data", "sky_fraction", "values_per_channel", "evaluation"),
        **_whole("spare_channels", "calibration"),
        "best_fit": _named(parameters),
        "parts": _whole("name", "chi2", "dof", "p_value", "poor", "cleaned_noise"),
        "channels": _whole("name", "frequency", "band", "noise", "residuals"),
        "angles": _whole("not_checked", "source", "common", "relative", "not_measured")
        | _whole("run_file_lines")
        | {"notes": lambda notes: list(map(without_numbers, notes))},
        "lensing_template": {"text": without_numbers},
        "findings": _findings,
    }


_ROBUSTNESS = {
    **_whole("test", "skipped", "gain"),
    "fits": _whole("name", "passes", "chi2", "dof"),
    "findings": _findings,
}
