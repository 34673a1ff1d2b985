"""The model that a dataset states, which every fit and chain follows unless told otherwise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cobaya_deltamap.physics.cosmological_model import FREEABLE, CosmologicalModel
from cobaya_deltamap.physics.foregrounds import DEFAULT_FOREGROUNDS, parse_foregrounds


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior. A `width` of zero fixes the parameter."""

    mean: float
    width: float

    def __str__(self) -> str:
        return f"{self.mean:g}" + f" ± {self.width:g}" * bool(self.width)

    def note(self, name: str) -> str:
        """Why the parameter of this `name` has it."""
        if self != PUBLISHED_PRIORS.get(name):
            return f"The dataset states that {name} is {self}."
        source = f"the published {'prior' if self.width else 'value'} ({PUBLISHER})"
        return f"These data hardly measure {name}, so it is {self}, {source}."

    def for_cobaya(self) -> dict[str, Any]:
        """The parameter's entry under `params`."""
        if not self.width:
            return {"value": self.mean}
        return {"prior": {"dist": "norm", "loc": self.mean, "scale": self.width}}


PUBLISHED_PRIORS = {
    "s": Prior(1.0, 0),
    "T_d": Prior(19.6, 0),
    "beta_d": Prior(1.59, 0.11),
    "beta_s": Prior(-3.1, 0.3),
}
PUBLISHER = "BICEP2/Keck, arXiv:1810.05216"


@dataclass(frozen=True)
class StatedModel:
    """The default of the option `foregrounds`, `priors` on parameters, and any `cosmology`."""

    foregrounds: Mapping[str, Any] | str | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    cosmology: CosmologicalModel | None = None

    @property
    def cosmological_model(self) -> CosmologicalModel:
        """`cosmology` or, without one, the paper's with s as `priors` leave it."""
        if self.cosmology:
            return self.cosmology
        prior, paper = self.priors.get("s"), CosmologicalModel()
        return paper.holding({"s": prior.mean}) if prior and not prior.width else paper

    def with_cosmology(self, cosmology: CosmologicalModel) -> "StatedModel":
        """`cosmology` then says what becomes of s. Only a Gaussian prior on a free s stays."""
        priors = {
            name: prior
            for name, prior in self.priors.items()
            if name not in FREEABLE or (prior.width and name in cosmology.free)
        }
        return StatedModel(self.foregrounds, priors, cosmology)

    def priors_for(self, foregrounds: Mapping[str, Any] | str | None) -> dict[str, Prior]:
        """Those that hold for other `foregrounds`: an index means another thing in another law."""
        if not self.priors:
            return {}
        laws = {c.name: type(c.spectrum) for c in parse_foregrounds(foregrounds)}
        void = {
            parameter.name
            for component in parse_foregrounds(self.foregrounds)
            for parameter in component.parameters
            if not issubclass(laws.get(component.name, object), type(component.spectrum))
        }
        return {name: prior for name, prior in self.priors.items() if name not in void}

    def omissions(self) -> list[str]:
        """The components of the default model that it lacks, in words."""
        kept = [component.name for component in parse_foregrounds(self.foregrounds)]
        return [
            f"These channels cannot separate {name}, so the model has none. Any that is there "
            "can pass for r."
            for name in DEFAULT_FOREGROUNDS
            if name not in kept
        ]

    def notes(self) -> list[str]:
        """All that it assumes beyond the default model, in words."""
        return self.omissions() + [prior.note(name) for name, prior in self.priors.items()]
