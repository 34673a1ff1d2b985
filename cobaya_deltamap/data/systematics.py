"""The parameters that a dataset's channels bring, which are off until they are asked for."""

import fnmatch
from collections.abc import Collection, Sequence

from cobaya_deltamap.base.parameters import LENSING, Parameter

from .dataset import Channel


def systematic_parameters(channels: Sequence[Channel]) -> dict[str, Parameter]:
    """The gain, polarization angle (degrees) and band shift (GHz) of every channel, by name.

    In format 1, gains and angles scale and turn the common noise with the sky.
    """
    found = []
    for channel in channels:
        label, width = channel.label, channel.band.frequency / 10
        index = r"_\mathrm{" + label.replace("_", r"\_") + "}"
        found += [
            Parameter(f"gain_{label}", 0.5, 1.5, 1.0, 1e-3, f"g{index}"),
            Parameter(f"angle_{label}", -10.0, 10.0, 0.0, 0.03, rf"\psi{index}"),
            Parameter(f"shift_{label}", -width, width, 0.0, width / 100, rf"\Delta{index}"),
        ]
    return {parameter.name: parameter for parameter in found}


def matching_names(patterns: Sequence[str], known: Collection[str]) -> tuple[str, ...]:
    """The `known` names that patterns such as "angle_*" match. One that matches none is kept."""
    matched = [name for each in patterns for name in fnmatch.filter(known, each) or [each]]
    return tuple(dict.fromkeys(matched))


def optional_parameters(channels: Sequence[Channel]) -> dict[str, Parameter]:
    """All that are off until they are asked for: the lensing amplitude and the systematics."""
    return {LENSING.name: LENSING} | systematic_parameters(channels)
