"""From parameter values to the mixing matrix: foreground columns and instrument systematics."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.linalg import has_full_rank
from cobaya_deltamap.base.parameters import Parameter
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.systematics import systematic_parameters
from cobaya_deltamap.inference.model.options import Options
from cobaya_deltamap.physics.bands import Response
from cobaya_deltamap.physics.foregrounds import Component, Term, parse_foregrounds

from .all_orders import AllOrders, correlation_parameters, turned_parameter
from .curvature import curvature_parameters
from .expansions import Expansion, FlatExpansion, ModulatedExpansion, scatter_parameter
from .free_moments import FreeMoments
from .mixing import Mixing, Needs, VariationPrior
from .modulated_prior import brightest_frequency, find_template, is_falling


def foreground_parameters(options: Options) -> list[Parameter]:
    """The mean spectral parameters and, under the modulated prior, their moments over the sky.

    Parts that keep products between channels fit their own moments, so alone they have none.
    """
    components = parse_foregrounds(options.foregrounds)
    found = [p for component in components for p in component.parameters]
    if not options.modulated or options.fits_moments:
        return found
    found += [scatter_parameter(c.means[j]) for c in components for j in c.varying]
    if options.expansion_order == "all":
        found += [p for c in components for p in correlation_parameters(c)]
        found += [p for c in components for p in curvature_parameters(c)]
        found += [turned_parameter(main) for main in _main(components)]
    return found


def scatter_names(options: Options) -> list[str]:
    """Those of `foreground_parameters` that set how the spectra vary about their means."""
    components = parse_foregrounds(options.foregrounds)
    of_means = {p.name for c in components for p in (*c.parameters, *curvature_parameters(c))}
    return [p.name for p in foreground_parameters(options) if p.name not in of_means]


def _main(components: Sequence[Component]) -> list[Component]:
    """The dust: of those that vary, one whose spectrum rises, and then the most varied."""
    varying = [c for c in components if c.varying]
    return sorted(varying, key=lambda c: (not is_falling(c), len(c.varying), c.name))[-1:]


def _expand(
    component: Component, dataset: Dataset, options: Options, main: bool, for_cells: bool
) -> Expansion:
    order = options.expansion_order
    if not (options.modulated and component.varying):
        return FlatExpansion(component, 1 if order == "all" else order)
    if for_cells:
        frequency = brightest_frequency(dataset, component)
        component = replace(component, reference_frequency=frequency)
        curved = order == "all" and not options.fits_moments
        return FreeMoments(component, second=main and order != 1, curved=curved)
    component = replace(component, reference_frequency=find_template(dataset, component).frequency)
    if order != "all":
        return ModulatedExpansion(component, order)
    if component.split:
        raise InputError("separate_qu needs `expansion_order` 1 or 2.")
    return AllOrders(
        component, np.array([dataset.depth(c) or 1.0 for c in dataset.channels]), main=main
    )


class SkyModel:
    """Builds the `Mixing` of a dataset's channels.

    `flat_terms` and `priors_by_component` list the foreground columns in the order of the matrix.
    They are those of the first part in use or, with `for_cells`, of the wavelet part.
    """

    def __init__(
        self,
        dataset: Dataset,
        options: Options,
        systematics: Sequence[str] = (),
        *,
        for_cells: bool = False,
    ) -> None:
        for_cells |= options.fits_moments
        components = parse_foregrounds(options.foregrounds)
        self.prior_slope = options.prior_slope
        self._bands = [channel.band for channel in dataset.channels]
        self._labels = [channel.label for channel in dataset.channels]
        self._response = Response.of(self._bands)
        main = _main(components)
        self.main_component = main[0].name if main else ""
        self._turned = turned_parameter(main[0]).name if main else ""
        self._expansions = [_expand(c, dataset, options, c in main, for_cells) for c in components]
        self.flat_terms = [(e.component, t) for e in self._expansions for t in e.flat_terms]
        self.priors_by_component = [
            (e.component, e.prior_columns) for e in self._expansions if e.prior_columns
        ]
        has_prior = [
            flag
            for e in self._expansions
            for flag in [False] * len(e.flat_terms) + [True] * len(e.prior_columns)
        ]
        self._order = np.append(np.argsort(has_prior, kind="stable"), len(has_prior))

        known = systematic_parameters(dataset.channels)
        self.systematics = tuple(systematics)
        chosen = [known[name] for name in systematics]
        self._systematics = {parameter.name.split("_")[0] for parameter in chosen}
        self.parameters = (*foreground_parameters(options), *chosen)
        self.needs = Needs(
            flat_columns=len(self.flat_terms),
            prior_columns=sum(has_prior),
            separate_qu=any(component.split for component in components),
            angles="angle" in self._systematics,
        )
        self._check_solvable(dataset.source)
        if systematics and options.determinant != "marginal":
            raise InputError("Instrument systematics need `determinant: marginal`.")

    @property
    def prior_terms(self) -> list[tuple[Component, list[Term]]]:
        """For the wavelet part: the Taylor coefficients of each component that have a prior."""
        return [(e.component, e.terms) for e in self._expansions if isinstance(e, FreeMoments)]

    @property
    def has_own_reference(self) -> bool:
        """Whether `Mixing.nominal` differs from the mixing itself."""
        return "gain" in self._systematics or self.needs.prior_columns > 0

    def key(self, params: Mapping[str, float]) -> Hashable:
        """The values on which the mixing matrix depends."""
        return tuple([params[parameter.name] for parameter in self.parameters])

    def mixing(
        self, params: Mapping[str, float], priors: tuple[VariationPrior, ...] = ()
    ) -> Mixing:
        """The mixing matrix. Columns with a prior are scaled by the rms of their δp factor."""
        response = self._shifted(params)
        stokes = "QU" if self.needs.separate_qu else "Q"
        matrix = np.array([self._columns(params, response, name) for name in stokes])
        if "gain" in self._systematics:
            matrix *= self._per_channel(params, "gain", 1.0)[:, None]
        angles = np.radians(self._per_channel(params, "angle", 0.0)) if self.needs.angles else None
        if self._turned in params:
            shared = {prior: prior.at(params[self._turned] ** 2) for prior in set(priors)}
            priors = tuple(shared[prior] for prior in priors)
        return Mixing(matrix, priors, angles)

    def leading_columns(self, params: Mapping[str, float]) -> Array:
        """The mixing matrix without the columns that are only small corrections."""
        leading = [column.leading for _, columns in self.priors_by_component for column in columns]
        return self.mixing(params).matrix[0][:, [*[True] * len(self.flat_terms), *leading, True]]

    def variation_maps(
        self, params: Mapping[str, float], fitted: Array
    ) -> list[tuple[Component, Term, Array]]:
        """Each amplitude times δp, from the `fitted` maps of the columns that have a prior."""
        found, start = [], 0
        for expansion in self._expansions:
            terms, matrix = expansion.variations(params, self._shifted(params))
            maps = matrix @ fitted[start : start + len(matrix.T)]
            start += len(matrix.T)
            found += [(expansion.component, *pair) for pair in zip(terms, maps, strict=True)]
        return found

    def _shifted(self, params: Mapping[str, float]) -> Response:
        if "shift" not in self._systematics:
            return self._response
        return Response.of(self._bands, self._per_channel(params, "shift", 0.0))

    def _per_channel(self, params: Mapping[str, float], kind: str, default: float) -> Array:
        return np.array([params.get(f"{kind}_{label}", default) for label in self._labels])

    def _columns(self, params: Mapping[str, float], response: Response, stokes: str) -> Array:
        blocks = [expansion.columns(params, response, stokes) for expansion in self._expansions]
        return np.concatenate([*blocks, np.ones((len(self._bands), 1))], axis=1)[:, self._order]

    def _check_solvable(self, source: str) -> None:
        """Refuse channels that cannot separate the CMB from the foreground columns."""
        needed, given = len(self.flat_terms) + 1, len(self._bands)
        if given < needed:
            counts = ", ".join(
                f"{len(e.flat_terms)} for {e.component.name}" for e in self._expansions
            )
            second = ""
            if any(len(term) == 2 for _, term in self.flat_terms):
                second = " The second order needs no extra channels with the modulated prior."
            raise InputError(
                f"{source}: too few channels. This model needs at least {needed} channels "
                f"({counts} and 1 for the CMB), and there are {given}. Add channels, or drop "
                "components or derivatives from `foregrounds`." + second
            )
        matrix = self.mixing({p.name: p.start for p in self.parameters}).matrix[0]
        columns = np.column_stack([matrix[:, : needed - 1], matrix[:, -1]])
        if not np.isfinite(matrix).all() or not has_full_rank(columns):
            raise InputError(
                f"{source}: these channels cannot tell the foreground spectra apart from each "
                "other or from the CMB. Check the frequencies, which are in GHz, and that no two "
                "components have the same spectrum."
            )
