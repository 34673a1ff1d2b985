"""A model in words, and what a user must know of it."""

import re
from collections.abc import Iterator

from cobaya_deltamap.base.findings import Finding
from cobaya_deltamap.base.parameters import Parameter
from cobaya_deltamap.data.dataset import Dataset
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.physics.cosmological_model import describe_settings
from cobaya_deltamap.physics.foregrounds import Component, parse_foregrounds

from .model import Model
from .priors import PUBLISHED_PRIORS, PUBLISHER
from .suited import frequency_count, reaches

_ORDERS = {1: "first order", 2: "second order", "all": "all orders"}


def cosmology_in_words(model: Model) -> str:
    """What is free, and every value that is assumed."""
    names, priors = [p.name for p in model.cosmological], model.priors
    flat = [name for name in names if name not in priors]
    stated = [f"{name} = {priors[name]}" for name in names if name in priors]
    if model.run:
        stated.append(model.run.description)
    elif model.spectra:
        stated.append("and the spectra that were given")
    else:
        stated.append(describe_settings(model.cosmology.settings, names, "tau" in names))
    subject = " and ".join(filter(None, [", ".join(flat[:-1]), *flat[-1:]])) or "Nothing"
    return f"{subject} {'are' if len(flat) > 1 else 'is'} free. Assumes {', '.join(stated)}"


def foregrounds_in_words(model: Model) -> str:
    """The components, how their spectra vary, and the priors beyond the cosmology."""
    options, own = model.options, {p.name for p in model.cosmological}
    components = parse_foregrounds(options.foregrounds)
    text = ", ".join(map(_component, components)) or "none"
    if any(component.varying for component in components):
        text += f". Their variations have the {options.foreground_prior} prior, to "
        text += _ORDERS[options.expansion_order]
    if stated := [f"{k} = {prior}" for k, prior in model.priors.items() if k not in own]:
        text += f". Assumes {', '.join(stated)}"
    if errors := [p.name for p in model.systematics if p.name not in model.priors]:
        text += f". Also free: {', '.join(errors)}"
    return text


def _component(component: Component) -> str:
    law = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(component.spectrum).__name__).lower()
    return f"{component.name} ({law}{'' if component.varying else ', uniform'})"


def prior_in_words(model: Model, parameter: Parameter) -> str:
    prior = model.priors.get(parameter.name)
    return str(prior or f"flat from {parameter.minimum:g} to {parameter.maximum:g}")


def model_findings(model: Model, dataset: Dataset, chosen: bool = False) -> Iterator[Finding]:
    """What these data and this model leave untested or approximate.

    A user who has just `chosen` the foregrounds knows what they leave out.
    """
    options = model.options
    yield from () if chosen else _omissions(model, dataset)
    yield from _unmeasured_noise(model, dataset)
    if options.determinant != "marginal" and not dataset.noiseless:
        message = f"The {options.determinant} determinant is biased when there is noise."
        yield Finding("biased_determinant", message, "Publish results with marginal.")
    if options.sky_fraction != 1:
        message = "sky_fraction makes the likelihood approximate, and is for forecasts only."
        yield Finding("approximate_sky_fraction", message)
    for name, prior in model.stated_priors.items():
        if model.priors.get(name) != prior:
            continue
        message = f"The dataset states that {name} is {prior}."
        if prior == PUBLISHED_PRIORS.get(name):
            source = f"the published {'prior' if prior.width else 'value'} ({PUBLISHER})"
            message = f"These data hardly measure {name}, so it is {prior}, {source}."
        yield Finding("stated_prior", message, subject=name)


def _unmeasured_noise(model: Model, dataset: Dataset) -> Iterator[Finding]:
    """The calibration measures the noise in the combinations of channels that cancel the sky."""
    spare = len(dataset.channels) - len(parse_foregrounds(model.options.foregrounds)) - 1
    if spare > 0 or not (isinstance(dataset, MaskedDataset) and model.options.self_calibration):
        return
    pairs = zip(dataset.channels, dataset.with_splits, strict=True)
    if any(c.noise.level and c.errors.get("noise", 1) and not split for c, split in pairs):
        yield Finding(
            "noise_spectrum_unstated",
            "No combination of these channels cancels the sky, so their noise's spectrum cannot be "
            "measured. Any 1/f that the survey does not state passes for r.",
            "Give splits. If the stated noise is right at every multipole, set `noise_error: 0`.",
        )


def _omissions(model: Model, dataset: Dataset) -> Iterator[Finding]:
    """A component that the channels could separate is left out by choice, and is no finding."""
    count, components = frequency_count(dataset), parse_foregrounds(model.options.foregrounds)
    for name, reach in reaches(dataset).items():
        if name in [c.name for c in components] or (count > 2 and reach > 0):
            continue
        yield Finding(
            "component_not_separated" if reach > 0 else "component_omitted",
            f"These channels cannot separate {name}, so the model has none. Any that is there can "
            "pass for r.",
            "Add a channel that measures it. If these maps have none, state --foregrounds.",
            name,
        )
