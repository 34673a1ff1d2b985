"""How much of the sky a part of a dataset uses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SkyCoverage:
    """Fractions of the sky: `kept` by the mask and observed, left by the `margin` and the `taper`.

    `effective` is the mean of the squared weight. The two widths are in degrees.
    """

    kept: float
    inside_margin: float
    effective: float
    margin: float
    taper: float

    def __str__(self) -> str:
        return (
            f"{self.kept:.1%} of the sky is kept, {self.inside_margin:.1%} remains after a margin "
            f"of {self.margin:.2g}°, and {self.effective:.1%} after a taper of {self.taper:.2g}°"
        )
