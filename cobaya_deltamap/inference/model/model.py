"""All that an analysis assumes, in one value. `resolve` makes it, and everything else reads it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

from cobaya_deltamap.base.parameters import LENSING, SCALAR_AMPLITUDE, TENSOR_RATIO, Parameter
from cobaya_deltamap.inference.sky.sky_model import foreground_parameters
from cobaya_deltamap.physics.cmb import Spectra, fixed_spectra
from cobaya_deltamap.physics.cosmological_model import FREEABLE, CosmologicalModel
from cobaya_deltamap.physics.cosmology import Cosmology, Point, SpectraOfTau

from .options import Options
from .priors import Prior

_REACH = 3.0  # widths of a Gaussian prior
REIONIZATION = {"tau", "tau_reio", "zrei", "z_reio"}


class RunModel(Protocol):
    """A sampler's own model, which takes the place of the cosmology and of every prior."""

    @property
    def description(self) -> str:
        """Its theory code and its cosmology, in words."""

    @property
    def cosmology(self) -> Cosmology: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The sampled ones that the spectra follow, beside r and the factors."""

    @property
    def hidden(self) -> tuple[Parameter, ...]:
        """The other sampled ones from which the run computes those of the likelihood."""

    def adapted(self, parameter: Parameter) -> Parameter:
        """With the run's range and start."""

    @property
    def priors(self) -> Mapping[str, Prior]:
        """The parameters that a fit cannot vary, and those with a plain Gaussian prior."""

    @property
    def tied(self) -> Collection[str]:
        """Those that vary only with others of the run."""

    def log_prior(self, params: Point) -> float: ...


@dataclass(frozen=True, eq=False)
class Model:
    """The named model `name`, as a dataset and a user have changed it.

    `has_e_modes` says whether the dataset has those of the largest scales. `stated_priors` are
    those that were asked for, and `priors` all that hold. `spectra` or a `run` replace CAMB's.
    With `flat_r`, r has its usual flat prior whatever the `run` says.
    """

    name: str
    cosmology: CosmologicalModel
    options: Options
    has_e_modes: bool
    systematics: tuple[Parameter, ...] = ()
    stated_priors: Mapping[str, Prior] = field(default_factory=dict)
    spectra: Spectra | None = None
    run: RunModel | None = None
    flat_r: bool = False

    @property
    def sees_reionization(self) -> bool:
        """Whether those E modes are in use."""
        return self.has_e_modes and not self.options.fits_moments

    @property
    def lensing_name(self) -> str:
        """The parameter for the lensing power. With B modes alone, that is all that s does."""
        return (LENSING if self.has_e_modes else SCALAR_AMPLITUDE).name

    @cached_property
    def cosmological(self) -> tuple[Parameter, ...]:
        """r, then all else that the CMB's spectra depend on."""
        model = self.cosmology
        names = {"s", *model.free, *model.factors, *[self.lensing_name] * model.has_lensing_prior}
        own = [replace(p, start=model.value(p.name)) for p in FREEABLE.values() if p.name in names]
        theory = self.run.parameters if self.run else ()
        r = TENSOR_RATIO if self.flat_r else self._adapted(TENSOR_RATIO)
        return (r, *theory, *map(self._adapted, own))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """All that the likelihood takes, with their ranges, starting points and labels."""
        others = (*foreground_parameters(self.options), *self.systematics)
        hidden = self.run.hidden if self.run else ()
        return (*self.cosmological, *map(self._adapted, others), *hidden)

    def _adapted(self, parameter: Parameter) -> Parameter:
        if self.run:
            return self.run.adapted(parameter)
        prior = self.stated_priors.get(parameter.name)
        if not prior:
            return parameter
        low, high = prior.mean - _REACH * prior.width, prior.mean + _REACH * prior.width
        if prior.width and not parameter.minimum <= prior.mean <= parameter.maximum:
            parameter = replace(parameter, minimum=low, maximum=high)  # a fit must reach it
        return replace(parameter, start=prior.mean)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """Those of `parameters` that are fixed or Gaussian. The rest are flat in their ranges."""
        model, start = self.cosmology, {p.name: p.start for p in self.parameters}
        of_run = self.run.priors if self.run else {}
        found = {k: v for k, v in of_run.items() if k != "r" or not self.flat_r}
        found |= self.stated_priors
        if model.has_lensing_prior:
            found.setdefault(self.lensing_name, Prior(1.0, model.lensing_error))
        elif not self.sees_reionization and {"s", LENSING.name} <= set(model.free) - found.keys():
            found["s"] = Prior(1.0)
        # B modes alone see reionization only as an amplitude, which is not what measures it.
        loose = {*model.free, *(p.name for p in self.run.parameters)} if self.run else {*model.free}
        loose -= set() if self.sees_reionization else REIONIZATION
        held = {p.name: Prior(p.start) for p in self.cosmological[1:] if p.name not in loose}
        return {name: prior for name, prior in (held | found).items() if name in start}

    @property
    def free(self) -> list[str]:
        """The names of the parameters that vary."""
        return [p.name for p in self.parameters if self.priors.get(p.name, Prior(0, 1)).width]

    @cached_property
    def systematic_priors(self) -> dict[str, Prior]:
        """The mean and the rms of the prior of each of the `systematics`."""
        names, tied = {p.name for p in self.systematics}, self.run.tied if self.run else ()
        found = {p.name: Prior.like_flat(p.minimum, p.maximum) for p in self.parameters}
        found |= {name: prior for name, prior in self.priors.items() if name not in tied}
        return {name: found[name] for name in names}

    def log_prior(self, params: Point) -> float:
        """Up to a constant, and without the ranges."""
        if self.run:
            held = {"r": self.run.adapted(TENSOR_RATIO).start} if self.flat_r else {}
            return self.run.log_prior({**params, **held})
        gaussian = [(params[name], p) for name, p in self.priors.items() if p.width]
        return -sum(((value - p.mean) / p.width) ** 2 for value, p in gaussian) / 2

    def cmb(self, lmax: int) -> Cosmology:
        """The spectra up to `lmax`, as a function of the parameters."""
        if self.run:
            return self.run.cosmology
        if "tau" in self.cosmology.free:
            return Cosmology(SpectraOfTau(self.cosmology, lmax))
        return Cosmology(self.spectra or fixed_spectra(self.cosmology.settings))

    def holding(self, values: Mapping[str, float]) -> "Model":
        """With the same parameters, of which these are fixed."""
        held = {name: Prior(value) for name, value in values.items()}
        return replace(self, stated_priors={**self.stated_priors, **held})

    def rescaling(self, spectra: Spectra, *factors: str) -> "Model":
        """The model in which r, s and any other `factors` rescale these spectra, with no priors."""
        cosmology = CosmologicalModel(("s", *factors), self.cosmology.settings)
        priors = {k: v for k, v in self.priors.items() if k not in FREEABLE}
        return replace(self, cosmology=cosmology, stated_priors=priors, spectra=spectra, run=None)

    def record(self) -> dict[str, Any]:
        """What a dataset stores: the keywords from which `resolve` makes the model again."""
        return {
            "model": self.name,
            "cosmology": self.cosmology.record(),
            **vars(self.options),
            "systematics": [p.name for p in self.systematics],
            "priors": {name: prior.record() for name, prior in self.stated_priors.items()},
        }
