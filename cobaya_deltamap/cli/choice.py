"""The dataset and the model that a command line describes."""

import argparse
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.parameters import LENSING, Parameter
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.systematics import systematic_parameters
from cobaya_deltamap.files.datasets.store import load_dataset
from cobaya_deltamap.inference.model.account import (
    cosmology_in_words,
    foregrounds_in_words,
    model_findings,
)
from cobaya_deltamap.inference.model.model import Model
from cobaya_deltamap.inference.model.options import Options
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.cmb import PLANCK_2018
from cobaya_deltamap.physics.cosmological_model import FREEABLE

if TYPE_CHECKING:
    from cobaya_deltamap.plugin.sampling.chain_model import ChainModel


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Posterior` that were given."""
    given = {name: getattr(arguments, name, None) for name in ("model", *Options.names())}
    given["systematics"] = arguments.free
    given["cosmology"] = dict(getattr(arguments, "cosmology", ())) or None
    given["free_tau"] = getattr(arguments, "free_tau", None) or None
    return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Choice:
    """`dataset` has the chosen channels of `original`.

    The `model` is that of the dataset or of a `chain`, as the command line changes it. `values` are
    those that it gives to parameters.
    """

    arguments: argparse.Namespace
    original: Dataset
    dataset: Dataset
    model: Model
    chain: "ChainModel | None"
    values: dict[str, float]

    @classmethod
    def of(
        cls,
        arguments: argparse.Namespace,
        values: Mapping[str, float] | None = None,
        dataset: Dataset | None = None,
        *,
        flat_r: bool = False,
    ) -> "Choice":
        """For `dataset`, by default the one that the command line names. Notes its findings.

        A test of whether r moves needs `flat_r`, or a chain's prior on r would hide the shift.
        """
        original, values = dataset or load_dataset(arguments.dataset), dict(values or {})
        dataset = original.select(arguments.channels) if arguments.channels else original
        changes, chain = model_options(arguments), None
        if arguments.chain:
            chain = _open_chain(arguments.chain, dataset, changes)
            changes["model"] = replace(chain.model, flat_r=flat_r)
        model = resolve(dataset, **changes)
        # A value for an optional parameter switches it on.
        known = [p.name for p in model.parameters]
        added = {name: value for name, value in values.items() if name not in known}
        model = resolve(
            dataset,
            model,
            systematics=[name for name in systematic_parameters(dataset.channels) if name in added],
            cosmology={name: added[name] for name in [LENSING.name] if name in added} or None,
        )
        _check_values(model, values)
        choice = cls(arguments, original, dataset, model, chain, values)
        of_model = model_findings(model, dataset, arguments.foregrounds is not None)
        note(*dataset.findings, *of_model, *(chain.findings if chain else ()))
        if chain and dataset is original and changes.keys() == {"model"} and not added:
            note(*chain.mismatch(choice.posterior))
        return choice

    @cached_property
    def posterior(self) -> Posterior:
        """The calibration has to know the values of the channels' own parameters."""
        held = {
            p.name: self.values[p.name] for p in self.model.systematics if p.name in self.values
        }
        return Posterior(self.dataset, model=self.model.holding(held), progress=True)

    @property
    def point(self) -> dict[str, float]:
        """`values` and, for the other parameters, the best point of any chain."""
        best = self.chain.point if self.chain else {}
        return {k: v for k, v in best.items() if k in self.posterior.start} | self.values

    def print_model(self, held: Mapping[str, float] | None = None) -> None:
        """r depends strongly on τ and on the lensing, so every result says what it assumes.

        `held` are the parameters that a fit has not varied.
        """
        origin = "the dataset" if self.arguments.dataset else "the defaults"
        origin = f"the chain {self.arguments.chain}" if self.chain else origin
        origin += " and the options" * bool(model_options(self.arguments) or held)
        model = self.model.holding(held or {})
        print(
            f"Model, from {origin}: {cosmology_in_words(model)}.",
            f"Foregrounds: {foregrounds_in_words(model)}.",
            sep="\n",
            file=sys.stderr if getattr(self.arguments, "json", False) else sys.stdout,
        )


def _open_chain(root: str, dataset: Dataset, changes: dict[str, Any]) -> "ChainModel":
    """It takes those of the `changes` that concern the cosmology."""
    from cobaya_deltamap.plugin.sampling.chain_model import ChainModel

    if "model" in changes:
        raise InputError("--model and --chain each give a whole model. Keep one.")
    values, named = changes.pop("cosmology", {}), changes.pop("systematics", ())
    free = [name for name in named if name in FREEABLE]
    if changes.pop("free_tau", False):
        values, free = ({} if "s" in free else {"s": 1.0}) | values, [*free, "tau"]
    if errors := [name for name in named if name not in FREEABLE]:
        changes["systematics"] = errors
    return ChainModel.open(root, dataset, values, free)


def _check_values(model: Model, values: Mapping[str, float]) -> None:
    parameters = {p.name: p for p in model.parameters}
    for name in values.keys() & PLANCK_2018.keys() - parameters.keys():
        raise InputError(f"{name} is no parameter of this fit. Set it with --cosmology.")
    check_ranges(parameters, values)


def check_ranges(parameters: Mapping[str, Parameter], values: Mapping[str, float]) -> None:
    for p in (parameters[name] for name in values if name in parameters):
        if not p.minimum <= values[p.name] <= p.maximum:
            message = f"{p.name} is outside its usual range, {p.minimum:g} to {p.maximum:g}."
            note(Finding("outside_usual_range", message, subject=p.name))
