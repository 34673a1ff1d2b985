"""Every kind of finding, with how much it matters. This table alone decides if r is trusted."""

from enum import StrEnum


class Severity(StrEnum):
    """r may be biased; something deserves a look; or the model assumes what the data do not say."""

    SERIOUS = "serious"
    CAUTION = "caution"
    ASSUMPTION = "assumption"


_SERIOUS = (
    # The model
    "biased_determinant",
    "chain_not_reproduced",
    "component_not_separated",
    "fit_not_converged",
    "modes_counted_twice",
    "no_lensing",
    # The survey's files
    "eb_leakage_ignored",
    "mask_keeps_plane",
    "misordered_map",
    "misordered_mask",
    "missing_transfer_function",
    "repeated_map",
    "shared_split_noise",
    "unequal_beams",
    # Preparation
    "aliasing",
    "channels_mismatched",
    "noise_correlation_ignored",
    "paper_preparation",
    "template_mismatch",
    "unlisted_sources",
    # The check
    "angles_bias_r",
    "calibration_failed",
    "calibration_outside_prior",
    "implausible_fit",
    "input_slip",
    "odd_lensing",
    "poor_fit",
    "splits_differ",
    # Robustness
    "channels_disagree",
    "expansion_fails",
    "foregrounds_too_variable",
    "r_moves",
    "robustness_untested",
    # The user's simulations
    "simulations_biased",
    "simulations_not_covered",
    # The chain
    "chain_not_converged",
    "chain_damaged",
    "few_effective_samples",
    "table_inaccurate",
)
_CAUTION = (
    # The model
    "approximate_sky_fraction",
    "chain_of_other_data",
    "chain_partly_followed",
    "component_omitted",
    "degenerate_parameters",
    "modes_may_count_twice",
    "outside_usual_range",
    "own_model",
    "simulated_sky",
    "stale_chain",
    # The survey's files
    "assumed_multipoles",
    "assumed_units",
    "coarse_table",
    "mask_weights_ignored",
    "negative_values",
    "singular_covariance",
    "unusual_input",
    "unused_setting",
    # Preparation
    "approximate_likelihood",
    "bands_left_out",
    "e_modes_left_out",
    "emission_under_mask",
    "modes_lost",
    "noise_correlation_uncertain",
    "noise_spectrum_unstated",
    "part_left_out",
    "template_partly_used",
    "uneven_noise",
    # The check
    "parameter_at_edge",
    "splits_differ_slightly",
    # The user's simulations
    "simulations_fail_check",
    "simulations_left_out",
    "small_bias",
    # The chain
    "chain_mended",
    "chain_unfinished",
    "limit_imprecise",
    "table_gave_way",
    # Stored data
    "old_ensemble",
    "old_preparation",
    # A warning of a library or of the log, which has no kind of its own
    "logged",
)
_ASSUMPTION = ("stated_prior", "table_error")

SEVERITIES = {
    **dict.fromkeys(_SERIOUS, Severity.SERIOUS),
    **dict.fromkeys(_CAUTION, Severity.CAUTION),
    **dict.fromkeys(_ASSUMPTION, Severity.ASSUMPTION),
}
