"""Describe a dataset, test its goodness of fit, and warn of the usual slips.

The slips are a factor of 1000 in the units of a map or of its noise, a wrong noise level, the wrong
sign of U, and the wrong pixel ordering. It also measures the polarization angles.
"""

import argparse
import math

from cobaya_deltamap.analysis.checks.angles import WIDEST, Angles
from cobaya_deltamap.analysis.checks.diagnostics import Diagnosis, diagnose
from cobaya_deltamap.cli import common, output
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.files.datasets.store import load_dataset
from cobaya_deltamap.preparation.hindsight import added_noise, misordered_inputs


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_dataset(parser)
    common.add_model(parser)


def run(arguments: argparse.Namespace) -> None:
    whole = load_dataset(arguments.dataset)
    dataset, added = common.selected(whole, arguments), added_noise(whole)
    if added is not None:
        added = added[[whole.index(channel.name) for channel in dataset.channels]]
    posterior = common.build_posterior(dataset, common.model_options(arguments))
    result = diagnose(posterior, added, lambda: misordered_inputs(dataset))
    several = len(result.parts) > 1
    titles = [f"residual/noise{f' ({p.name.split()[0]})' * several}" for p in result.parts]
    rows: list[list[object]] = [
        ["channel", "GHz", "band", "noise (µK·arcmin)", "rms (µK)", *titles]
    ]
    for index, (channel, rms) in enumerate(zip(dataset.channels, dataset.rms(), strict=True)):
        band, residuals = channel.band, [part.residuals.ratios[index] for part in result.parts]
        kind = "tabulated" if band.table is not None else "top hat" if band.width else "delta"
        rows.append([channel.name, band.frequency, kind, dataset.depth(channel), rms, *residuals])
    output.print_table(rows)
    print(f"\n{dataset.summary[0].upper()}{dataset.summary[1:]}")
    sizes = [f" ({p.maps.space.size:.0f} values per channel)" for p in posterior.parts if p.maps]
    if not math.isnan(dataset.sky_fraction):
        print(f"Sky fraction: {dataset.sky_fraction:.3f}{''.join(sizes)}")
    print(f"Evaluation: {posterior.description}")
    print("Best fit: " + ", ".join(f"{k} = {value:.4g}" for k, value in result.fit.params.items()))
    for part in result.parts:
        where = f" of the {part.name}" * several
        print(f"Cleaned noise level{where}: {output.level(part.cleaned_noise)}")
        print(
            f"Chi-squared{where}: {part.chi2:.1f} for {part.degrees_of_freedom} degrees of "
            f"freedom, p-value {part.p_value:.3g}"
        )
    if len(dataset.channels) == posterior.model.needs.flat_columns + 1:
        print("With no channel to spare, chi-squared hardly tests the noise or the foregrounds.")
    common.print_cosmology(arguments)
    _print_angles(result, dataset)
    for message in result.warnings:
        output.warn(message)


def _print_angles(result: Diagnosis, dataset: Dataset) -> None:
    if isinstance(result.angles, Angles):
        _print_measured(result.angles, dataset)
    else:
        print(f"\nThe polarization angles are not checked: {result.angles}")
    if dataset.eb_advice:
        print(dataset.eb_advice)
    if effect := result.angle_effect:
        if not any("polarization angles" in message for message in result.warnings):
            print(effect.describe(cause_of_misfit=False))
        print("To allow for them, add these lines under `params:` in the run file,")
        print("and give the other commands --free 'angle_*'.")
        print(*effect.run_file_lines(), sep="\n")


def _print_measured(angles: Angles, dataset: Dataset) -> None:
    (common_angle, *relative), (common_error, *errors) = angles.common_and_relative()
    print(f"\nPolarization angles in degrees, from {angles.source}:")
    print(f"Common angle: {common_angle:.3f} ± {common_error:.3f}")
    names = {f"angle_{channel.label}": channel.name for channel in dataset.channels}
    rows: list[list[object]] = [["channel", "relative angle", "error"]]
    for name, value, error in zip(angles.names, relative, errors, strict=True):
        rows.append([names.pop(name), f"{value:+.3f}", f"{error:.3f}"])
    output.print_table(rows)
    if names:
        print(f"Not measured to {WIDEST:g}°, and taken as zero: {', '.join(names.values())}.")
