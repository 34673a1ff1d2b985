"""The model of a posterior: its cosmology, its foregrounds and every prior."""

from cobaya_deltamap.inference.posterior import Posterior
from cobaya_deltamap.physics.foregrounds import DEFAULT_FOREGROUNDS, parse_foregrounds

from . import Summary


def model_summary(posterior: Posterior) -> Summary:
    """`main_parameters` are those of the cosmology and the mean spectra that are free."""
    cosmology, stated = posterior.cosmology, posterior.priors
    foregrounds = posterior.options.foregrounds
    means = [p for component in parse_foregrounds(foregrounds) for p in component.means]
    return {
        "description": f"{cosmology.model}",
        "cosmology": cosmology.model.record(),
        "options": vars(posterior.options)
        | {"foregrounds": DEFAULT_FOREGROUNDS if foregrounds is None else foregrounds},
        "priors": {
            p.name: str(stated.get(p.name) or f"flat from {p.minimum:g} to {p.maximum:g}")
            for p in posterior.parameters
        },
        "assumptions": [
            prior.note(name)
            for name, prior in posterior.dataset.stated_model.priors.items()
            if stated.get(name) == prior
        ],
        "main_parameters": [
            p.name for p in (*cosmology.parameters, *means) if p.name not in posterior.stated_values
        ],
    }
