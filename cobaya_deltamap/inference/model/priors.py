"""A prior on one parameter, and those that are published for what data hardly measure."""

from dataclasses import dataclass
from typing import Any

from cobaya_deltamap.base.errors import InputError

PUBLISHER = "BICEP2/Keck, arXiv:1810.05216"


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior. A `width` of zero fixes the parameter."""

    mean: float
    width: float = 0.0

    @classmethod
    def of(cls, name: str, stated: Any) -> "Prior":
        """From a value, or from a mean and a width."""
        numbers = list(stated) if isinstance(stated, list | tuple) else [stated]
        plain = all(isinstance(x, int | float) and abs(x) < 1e300 for x in numbers)
        plain &= bool not in map(type, numbers)
        if not (plain and len(numbers) in (1, 2) and min(numbers[1:], default=0) >= 0):
            raise InputError(f"priors: {name} takes a value, or [mean, standard deviation].")
        return cls(*map(float, numbers))

    @classmethod
    def like_flat(cls, low: float, high: float) -> "Prior":
        """With the mean and the rms of a flat one."""
        return cls((low + high) / 2, (high - low) / 12**0.5)

    def record(self) -> Any:
        """What `of` reads."""
        return [self.mean, self.width] if self.width else self.mean

    def __str__(self) -> str:
        return f"{self.mean:g}" + f" ± {self.width:g}" * bool(self.width)


PUBLISHED_PRIORS = {"T_d": Prior(19.6), "beta_d": Prior(1.59, 0.11), "beta_s": Prior(-3.1, 0.3)}
