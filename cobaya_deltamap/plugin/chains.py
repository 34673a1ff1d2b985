"""Reading Cobaya's output: samples, the best point, and the inputs of a simulated sky."""

import contextlib
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.yaml import yaml_load_file
from getdist import loadMCSamples

from ..errors import InputError
from ..files.dataset_reader import open_dataset, read_provenance
from ..simulation.simulator import built_in_simulation


@dataclass(frozen=True)
class Run:
    """A Cobaya run, named by its `output` prefix."""

    root: str
    info: dict[str, Any]

    @classmethod
    def open(cls, root: str) -> "Run":
        root = re.sub(r"\.(\d+\.txt|updated\.yaml|input\.yaml)$", "", root)
        path = Path(f"{root}.updated.yaml")
        if not path.is_file():
            raise InputError(f"{path} does not exist. Give the `output` of a Cobaya run.")
        return cls(root, yaml_load_file(str(path)))

    @property
    def likelihoods(self) -> list[dict[str, Any]]:
        """The options of each Delta-map likelihood in the run."""
        blocks = self.info.get("likelihood", {}).values()
        return [block for block in blocks if {"foregrounds", "determinant"} <= set(block or {})]

    @property
    def converged(self) -> bool:
        """False if the sampler's checkpoint says that it has not finished."""
        path = Path(f"{self.root}.checkpoint")
        states = yaml_load_file(str(path)).get("sampler", {}).values() if path.is_file() else []
        return all(state.get("converged", True) for state in states)

    def samples(self, burn_in: float) -> Any:
        """GetDist samples, without the first `burn_in` of each chain."""
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                root = str(Path(self.root).absolute())
                return loadMCSamples(root, no_cache=True, settings={"ignore_rows": burn_in})
        except Exception as error:  # GetDist has no common base class for its errors
            raise InputError(
                f"{self.root}: cannot read the chain ({error}). Has it run?"
            ) from error

    def best_point(self) -> dict[str, float]:
        """The parameters at the highest posterior, fixed ones included."""
        point = {
            name: float(block["value"])
            for name, block in self.info["params"].items()
            if isinstance(block.get("value"), int | float)
        }
        samples = self.samples(0.0)
        row = samples.samples[np.argmin(samples.loglikes)]
        return point | dict(zip(samples.getParamNames().list(), row.tolist(), strict=True))

    def inputs(self) -> dict[str, float]:
        """The true values of the parameters, as far as the datasets are simulations that say so."""
        found: dict[str, float] = {}
        for options in self.likelihoods:
            if options["dataset"] is None:
                truth = built_in_simulation().truth
            else:
                try:
                    truth = read_provenance(open_dataset(options["dataset"])).get("truth", {})
                except InputError:  # the chain can be plotted without its dataset
                    continue
            prefix = options["param_prefix"] or ""
            found |= {name if name == "r" else prefix + name: v for name, v in truth.items()}
        return found
