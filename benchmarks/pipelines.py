"""The time and the memory that `prepare` takes for large maps."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import yaml

from cobaya_deltamap import prepare
from cobaya_deltamap.physics.masks import galactic_cut
from cobaya_deltamap.simulation.presets import survey_preset

from .sizes import in_new_process

HEADER = ("Task", "Time / s", "CPU time / s", "Peak memory / GB")
_PREPARATIONS: dict[int, list[dict[str, Any]]] = {
    256: [{"lmax": 200}],
    512: [{"lmax": 11}, {"lmax": 200}, {"lmax": 300}, {"nside": 4, "seed": 0}],
    1024: [{"lmax": 200}],
}


def _prepare(survey: Path, options: dict[str, Any]) -> list[str]:
    start = time.perf_counter(), time.process_time()
    prepare(survey, out=survey.with_name("dataset"), force=True, progress=False, **options)
    return [f"{time.perf_counter() - start[0]:.0f}", f"{time.process_time() - start[1]:.0f}"]


def _write_survey(folder: Path, nside: int) -> Path:
    """LiteBIRD's bands and beams, which all read one NESTED I/Q/U file."""
    maps = np.random.default_rng(0).standard_normal((3, 12 * nside**2), dtype=np.float32)
    hp.write_map(folder / "map.fits", maps, nest=True, column_units="uK_CMB")
    hp.write_map(folder / "mask.fits", galactic_cut(128, 0.7), dtype=np.float32)
    channels = [entry | {"map": "map.fits"} for entry in survey_preset("litebird")]
    content = {"mask": "mask.fits", "pixel_window": True, "channels": channels}
    (folder / "survey.yaml").write_text(yaml.safe_dump(content))
    return folder / "survey.yaml"


def rows() -> Iterator[list[str]]:
    for nside, runs in _PREPARATIONS.items():
        with tempfile.TemporaryDirectory() as name:
            survey = _write_survey(Path(name), nside)
            for options in runs:
                flags = " ".join(f"--{key} {value}" for key, value in options.items())
                yield [
                    f"`prepare {flags}`, Nside {nside}",
                    *in_new_process(_prepare, survey, options),
                ]
