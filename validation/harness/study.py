"""Running ensembles on the PySM sky, and keeping their results so that a run can resume."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_deltamap import Posterior, Simulation, Sky, fit, run_ensemble
from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.version import NUMERICS
from cobaya_deltamap.simulation.ensemble import Seeded
from cobaya_deltamap.simulation.ensemble_store import Row, stored_rows

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("DELTAMAP_SHARED", ROOT.parent / "shared"))
TEMPLATES = SHARED / "data" / "pysm_templates_ns64.fits"
SIMONS_HITS = SHARED / "data" / "so_sat" / "norm_nHits_SA_35FOV.fits"
Results = dict[str, Array]


def p06(nside: int = 4) -> Path:
    return SHARED / "data" / "masks" / f"p06_ns{nside}.fits"


def pysm(
    channels: str | Sequence[Mapping[str, Any]],
    r: float,
    sky: Mapping[str, Any] | None = None,
    **options: Any,
) -> Simulation:
    """A simulation of the PySM templates under the P06 mask, unless `sky` or `options` differ."""
    options.setdefault("mask", p06(options.get("nside", 4)))
    return Simulation(channels, r=r, sky=Sky(**{"templates": TEMPLATES, **(sky or {})}), **options)


def bounded_fit(posterior: Posterior) -> dict[str, Any]:
    """The best fit with r ≥ 0, as in the paper."""
    return fit(posterior).summary()


class NotMeasured(Exception):
    """A result is not among the stored ones, and none may be made."""


@dataclass
class Study:
    """Runs ensembles into the folder `store`, unless it takes `stored` results alone.

    `totals` counts the fits of each, and those that did not converge.
    """

    store: Path
    images: Path
    stored: bool = False
    jobs: int | None = None
    totals: dict[str, tuple[int, int]] = field(default_factory=dict)

    def begin(self, name: str, count: int) -> list[Row]:
        """Announce an ensemble, and return its stored rows. Those of other numerics are deleted."""
        path = self.store / f"{name}.jsonl"
        rows, outdated = stored_rows(path)
        found = [rows[index] for index in range(count) if index in rows and not outdated]
        if self.stored and len(found) < count:
            raise NotMeasured(name)
        if outdated:
            path.unlink()
        print(name, flush=True)
        return found

    def kept(self, name: str, key: str, compute: Callable[[], Any]) -> Any:
        """A single result, from the JSON file of this `name` if today's numerics put it there."""
        path = self.store / f"{name}.json"
        found = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        if found.get("numerics") != NUMERICS:
            found = {"numerics": NUMERICS}
        if key not in found:
            if self.stored:
                raise NotMeasured(key)
            found[key] = compute()
            path.write_text(json.dumps(found) + "\n", encoding="utf-8")
        return found[key]

    def run(
        self,
        name: str,
        simulation: Seeded,
        count: int,
        analysis: Callable[[Posterior], Mapping[str, Any]] = bounded_fit,
        **options: Any,
    ) -> Results:
        """The ensemble's results, one array per key."""
        rows, path = self.begin(name, count), self.store / f"{name}.jsonl"
        if not self.stored:  # to match stored rows with the simulation takes its whole set-up
            rows = run_ensemble(
                simulation, count, analysis=analysis, output=path, jobs=self.jobs, **options
            )
        self.totals[name] = len(rows), sum(not row["converged"] for row in rows)
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}
