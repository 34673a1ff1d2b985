"""Whole tasks: preparing large maps, and fitting an ensemble."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import healpy as hp
import numpy as np
import yaml

from cobaya_deltamap import Simulation, prepare, run_ensemble
from cobaya_deltamap.simulation.presets import PRESETS

from .sizes import in_new_process

HEADER = ("Task", "Time / s", "Peak memory / GB", "Target")


def _prepare(survey: Path) -> list[str]:
    start = time.perf_counter()
    prepare(survey, nside=4, seed=0, out=survey.with_name("dataset"))
    return [f"{time.perf_counter() - start:.1f}"]


def rows() -> Iterator[list[str]]:
    for nside, target in ((512, "60 s, 1.5 GB"), (2048, "")):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            maps = np.random.default_rng(0).standard_normal((3, 12 * nside**2), dtype=np.float32)
            hp.write_map(folder / "map.fits", maps, nest=True, column_units="uK_CMB")
            del maps
            channels = [
                entry | {"map": "map.fits", "fwhm_arcmin": 30} for entry in PRESETS["litebird"]
            ]
            (folder / "survey.yaml").write_text(yaml.safe_dump({"channels": channels}))
            cells = in_new_process(_prepare, folder / "survey.yaml")
        yield [f"`prepare`, 15 NESTED I/Q/U maps at Nside {nside}", *cells, target]
    for preset, target in (("case_a", "30 s"), ("litebird", "")):
        start = time.perf_counter()
        run_ensemble(Simulation(preset, r=0.001), 1000)
        yield [
            f"1000 simulations and fits, `{preset}`",
            f"{time.perf_counter() - start:.1f}",
            "",
            target,
        ]
