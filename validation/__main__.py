"""Run every study, and fill in validation/page.md to give docs/validation.md."""

import argparse
import sys
from pathlib import Path

from . import calibration, modulated, paper
from .study import ROOT, TEMPLATES, Study


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument(
        "--fraction", type=float, default=1.0, help="run only part of each ensemble"
    )
    parser.add_argument(
        "--store", type=Path, default=ROOT / "chains" / "validation", help="results"
    )
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="folder for the page")
    arguments = parser.parse_args()
    if not TEMPLATES.exists():
        sys.exit(f"{TEMPLATES} does not exist. Set DELTAMAP_SHARED: see docs/development.md.")
    study = Study(arguments.store, arguments.out / "images", arguments.fraction)
    fields: dict[str, str] = {}
    for section in (*paper.SECTIONS, *calibration.SECTIONS, *modulated.SECTIONS):
        fields |= section(study)
    fits, failures = map(sum, zip(*study.totals.values(), strict=True))
    page = Path(__file__).with_name("page.md").read_text(encoding="utf-8")
    text = page.format(**fields, fits=f"{fits:,}", failures=failures)
    (arguments.out / "validation.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
