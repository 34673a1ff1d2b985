"""`prepare`: from a survey file of maps or of spectra to a dataset on disk."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from cobaya_deltamap.analysis.calibration_table import calibration_blocks, calibration_summary
from cobaya_deltamap.analysis.checks.path_report import report_path
from cobaya_deltamap.analysis.checks.template_match import TemplateMatch
from cobaya_deltamap.analysis.measured_model import with_measured_model
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.columns import log_blocks
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note, passing_on
from cobaya_deltamap.base.resources import progress_bar
from cobaya_deltamap.base.version import __version__
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.smoothed_dataset import check_window
from cobaya_deltamap.files.datasets.reader import DATASET_FILE
from cobaya_deltamap.files.datasets.run_file import RUN_FILE
from cobaya_deltamap.files.datasets.store import save_dataset
from cobaya_deltamap.files.maps.healpix import missing_pixels
from cobaya_deltamap.files.output import refuse_overwrite
from cobaya_deltamap.inference.calibration.measuring import calibrate
from cobaya_deltamap.inference.model.account import model_findings
from cobaya_deltamap.inference.model.resolve import check_changes, resolve
from cobaya_deltamap.physics.windows import Window

from .earlier_report import withdrawing_report
from .found_sources import catalogue_path, describe_sources, write_found
from .limitations import limitations
from .masked.delensing import TemplateMap
from .masked.gaps import Mask
from .masked.projector import Projector
from .masked.scales import REACH, Scales, check_request, choose_scales
from .masked.wavelet.source_search import FoundSources
from .smoothed.smooth_first import smooth_first
from .spectra.selection import spectra_dataset
from .spectra.survey import SpectraSurvey, read_spectra_survey
from .survey.independence import check_splits
from .survey.reader import Survey, read_survey

log = logging.getLogger("cobaya_deltamap")

MAX_OUTPUT_NSIDE = 256


def prepare(
    survey: str | PathLike[str],
    *,
    out: str | PathLike[str],
    lmin: int | None = None,
    lmax: int | None = None,
    exact_lmax: int | None = None,
    channels: Sequence[str] = (),
    cosmology: Mapping[str, Any] | None = None,
    nside: int | None = None,
    seed: int | None = None,
    fwhm_arcmin: float | None = None,
    approximate_beams: bool = False,
    force: bool = False,
    progress: bool = True,
) -> Path:
    """Turn the file `survey` into a dataset in the folder `out`, and return the dataset's path.

    The maps are masked first, and used from `lmin` to `lmax`, by default as far as they support.
    The exact part goes to `exact_lmax`: by default 11, or `lmax` if that is at most 32. The wavelet
    part takes the rest. `channels` names those to use, by default all.

    For a survey of cross-spectra, or the release's own file, `lmin` and `lmax` choose bands.

    The dataset records its whole model. `cosmology` has the keys of the survey's, and updates it.

    With `nside` it is the paper's preparation instead. `seed` then draws the regularizing noise,
    `lmax` defaults to 3 `nside` − 1, and the common beam `fwhm_arcmin` to 2.5 pixels. With
    `approximate_beams` the noise is modelled as if all channels had one beam, which keeps the fast
    path.

    Whatever is found on the way is logged once, and kept in the dataset's `findings`. `force`
    replaces existing files, and `progress` shows progress bars.
    """
    refuse_overwrite(Path(out), (DATASET_FILE, RUN_FILE), force)
    check_changes({"cosmology": cosmology})
    folder = Path(out)
    with passing_on() as findings:
        dataset, inputs, found = _reduce(
            survey,
            channels,
            lmin,
            lmax,
            exact_lmax,
            nside,
            seed,
            fwhm_arcmin,
            approximate_beams,
            progress,
        )
        try:
            dataset = with_measured_model(dataset, inputs.cosmology, cosmology)
        except InputError as error:
            raise InputError(f"{survey}: {error}") from None
        model = resolve(dataset)
        note(*dataset.findings, *limitations(dataset))
        if (match := TemplateMatch.of(dataset.delensing)) and match.finding:
            note(match.finding)
        report_path(dataset, model.options)
    calibration, doubts, _ = calibrate(dataset, model)
    log_blocks(calibration_blocks(calibration_summary(calibration)))
    note(*doubts, *model_findings(model, dataset))  # they follow the model, and are not stored
    provenance = _provenance(inputs, dataset.provenance)
    dataset = replace(dataset, findings=tuple(findings), provenance=provenance)
    with withdrawing_report(folder):
        path = save_dataset(dataset, out, force=force, inputs=inputs.inputs)
    if found and found.significance.size and isinstance(inputs, Survey):
        write_found(found, inputs, catalogue := catalogue_path(folder, inputs, force), force)
        log.info("The point sources that were found are in %s.", catalogue)
    return path


def _reduce(
    survey: str | PathLike[str],
    channels: Sequence[str],
    lmin: int | None,
    lmax: int | None,
    exact_lmax: int | None,
    nside: int | None,
    seed: int | None,
    fwhm_arcmin: float | None,
    approximate_beams: bool,
    progress: bool,
) -> tuple[Dataset, Survey | SpectraSurvey, FoundSources | None]:
    """By the preparation that the survey and the options of `prepare` ask for."""
    dataset: Dataset
    inputs: Survey | SpectraSurvey
    found = None
    of_paper = {
        "--seed": seed,
        "--fwhm": fwhm_arcmin,
        "--approximate-beams": approximate_beams or None,
    }
    if spectra := read_spectra_survey(Path(survey), channels):
        if given := _given({"--nside": nside, "--exact-lmax": exact_lmax} | of_paper):
            raise InputError(
                f"{survey}: {given[0]} has no meaning for cross-spectra. Leave it out."
            )
        inputs = spectra
        dataset = spectra_dataset(inputs, lmin, lmax)
    elif nside is None:
        if given := _given(of_paper):
            raise InputError(
                f"{given[0]} belongs to the paper's preparation. Masking first adds no noise and "
                "keeps the widest of the maps' own beams. Leave it out, or add --nside."
            )
        inputs = read_survey(Path(survey), check_request(lmin, lmax, exact_lmax), REACH, channels)
        scales = choose_scales(inputs.channels, lmin, lmax, exact_lmax, str(survey))
        check_splits(inputs.channels, str(survey))
        dataset, found = masked_dataset(inputs, set_up(inputs, scales, progress), progress)
        if scales.lmax_reason:
            provenance = {**dataset.provenance, "lmax_reason": scales.lmax_reason}
            dataset = replace(dataset, provenance=provenance)
    else:
        if lmin is not None or exact_lmax is not None:
            raise InputError(
                "--lmin and --exact-lmax have no meaning with --nside. Leave them out."
            )
        if seed is None:
            raise InputError("--nside needs --seed, which draws the regularizing noise.")
        if not 1 <= nside <= MAX_OUTPUT_NSIDE or seed < 0:
            raise InputError(
                f"nside must be from 1 to {MAX_OUTPUT_NSIDE}, and the seed not negative."
            )
        window = Window.standard(nside, lmax, fwhm_arcmin)
        check_window(window, "prepare")
        inputs = read_survey(Path(survey), window.lmax, names=channels)
        check_splits(inputs.channels, str(survey))
        _warn_of_idle_sources(inputs)
        unused = {f"{kind}_error" for each in inputs.channels for kind in each.channel.errors}
        for key in [*sorted(unused), *["lensing_template"] * bool(inputs.template)]:
            note(Finding("unused_setting", f"{survey}: `{key}` is not used with --nside."))
        dataset = smooth_first(inputs, window, seed, approximate_beams, progress)
    return dataset, inputs, found


def _given(options: Mapping[str, object]) -> list[str]:
    return [name for name, value in options.items() if value is not None]


def _warn_of_idle_sources(survey: Survey) -> None:
    stated = {"sources": survey.catalogue, "faint_source_power": survey.faint_source_power}
    for key in _given(stated):
        note(
            Finding(
                "unused_setting",
                f"{survey.path}: there is no wavelet part, so `{key}` is not used.",
                "Remove it, or raise --lmax.",
            )
        )


def set_up(survey: Survey, scales: Scales, progress: bool) -> Projector:
    """It reads every map once: no map is used before the gaps in all of them are known."""
    if survey.regularized:
        note(
            Finding(
                "unused_setting",
                f"{survey.path}: common_noise and pixel_noise are ignored without --nside.",
                "Remove them.",
            )
        )
    if survey.wavelet_mask and not (scales.wavelet and (scales.exact or not survey.mask)):
        unused, part = ("mask", "exact") if scales.wavelet else ("wavelet_mask", "wavelet")
        note(
            Finding(
                "unused_setting",
                f"{survey.path}: there is no {part} part, so `{unused}` is not used.",
                "Remove it, or choose other multipoles.",
            )
        )
    present: dict[tuple[int, str], Array] = {}
    for source in progress_bar("Finding gaps", progress, survey.channels, unit="map"):
        if (absent := missing_pixels(source.read())).any():
            grid = source.nside, source.frame
            present[grid] = present.get(grid, True) & ~absent
    mask, wavelet_mask = (
        Mask(file.read_mask(), file.frame or "G") if file else None
        for file in (survey.mask, survey.wavelet_mask)
    )
    projector = Projector.of(
        survey.channels,
        scales,
        mask,
        lambda index: survey.channels[index].read_splits(),
        source=str(survey.path),
        wavelet_mask=wavelet_mask,
        missing=[Mask(kept, frame) for (_, frame), kept in present.items()],
        catalogue=survey.catalogue,
        faint_source_power=survey.faint_source_power,
        template=_template(survey),
        full_sky_beams=survey.full_sky_beams,
        progress=progress,
    )
    if not projector.wavelet:
        _warn_of_idle_sources(survey)
    return projector


def masked_dataset(
    survey: Survey, projector: Projector, progress: bool
) -> tuple[Dataset, FoundSources | None]:
    """The dataset of the survey's maps, and the point sources that were found in them."""
    channels = progress_bar("Reading maps", progress, survey.channels, unit="map")
    reduced = projector.reduce((each.read_splits() for each in channels), flipped=True)
    projector.check_matching(reduced)
    if template := _template(survey):
        reduced = projector.delens(reduced, template)
    dataset = projector.dataset(reduced, {})
    if not reduced.sources:
        return dataset, None
    log.info("%s", describe_sources(dataset.provenance))
    return dataset, reduced.sources.found


def _template(survey: Survey) -> TemplateMap | None:
    if not (own := survey.template):
        return None
    return TemplateMap(own.read(), own.file.frame or "G", own.spectra, str(own.file.path))


def _provenance(survey: Survey | SpectraSurvey, own: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "made_by": f"cobaya-deltamap {__version__} prepare",
        "survey": str(survey.path),
        **own,
        **({"truth": survey.truth} if survey.truth else {}),
        "inputs": [{"file": str(file), "bytes": file.stat().st_size} for file in survey.inputs],
    }
