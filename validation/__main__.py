"""Run the studies, and fill in the templates of validation/pages to give the pages in docs."""

import argparse
import re
import sys
from contextlib import suppress
from pathlib import Path

from validation.harness.study import ROOT, TEMPLATES, NotMeasured, Study
from validation.studies.instruments import (
    few_channels,
    flawed,
    lensing_template,
    shared_noise,
    splits,
    uneven_noise,
)
from validation.studies.masked import (
    exact_part,
    false_alarms,
    forecasts,
    foregrounds,
    outside_skies,
    peer,
)
from validation.studies.observed import cross_spectra, limits
from validation.studies.paper import calibration, figures, hard_skies

PAGES = {
    "validation": (
        outside_skies.fields,
        false_alarms.fields,
        *foregrounds.SECTIONS,
        *exact_part.SECTIONS,
        *forecasts.SECTIONS,
        *peer.SECTIONS,
    ),
    "validation-instruments": (
        flawed.fields,
        few_channels.fields,
        splits.fields,
        *uneven_noise.SECTIONS,
        *shared_noise.SECTIONS,
        lensing_template.fields,
    ),
    "observed": (*limits.SECTIONS, *cross_spectra.SECTIONS),
    "validation-paper": (*figures.SECTIONS, *calibration.SECTIONS, hard_skies.fields),
}
_NOT_MEASURED = "This study has not been run with today's numerics."


def filled(template: str, fields: dict[str, str]) -> str:
    """A section that lacks a field keeps only its heading, and says so."""
    sections = re.split(r"(?m)^(?=#)", template)
    for index, section in enumerate(sections):
        try:
            sections[index] = section.format(**fields)
        except KeyError:
            sections[index] = f"{section.splitlines()[0]}\n\n{_NOT_MEASURED}\n\n"
    return "".join(sections).rstrip() + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--page", choices=PAGES, help="default: all")
    parser.add_argument("--stored", action="store_true", help="run no fit that is not stored")
    parser.add_argument("--jobs", type=int, help="processes (default: one per core)")
    parser.add_argument(
        "--store", type=Path, default=ROOT / "validation" / "results", help="results"
    )
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="folder for the pages")
    arguments = parser.parse_args()
    if not TEMPLATES.exists():
        sys.exit(f"{TEMPLATES} does not exist. Set DELTAMAP_SHARED: see docs/development.md.")
    for name in [arguments.page] if arguments.page else PAGES:
        study = Study(arguments.store, arguments.out / "images", arguments.stored, arguments.jobs)
        fields: dict[str, str] = {}
        for section in PAGES[name]:
            with suppress(NotMeasured):
                fields |= section(study)
        fits, failures = (sum(each[k] for each in study.totals.values()) for k in (0, 1))
        fields |= {"fits": f"{fits:,}", "failures": str(failures)}
        page = (Path(__file__).with_name("pages") / f"{name}.md").read_text(encoding="utf-8")
        (arguments.out / f"{name}.md").write_text(filled(page, fields), encoding="utf-8")


if __name__ == "__main__":
    main()
