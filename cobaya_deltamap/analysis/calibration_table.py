"""What the data say of each channel's gain, band, angle and noise."""

from typing import Any

from cobaya_deltamap.base.columns import Block
from cobaya_deltamap.inference.calibration.calibration import Calibration

Summary = dict[str, Any]
_TITLES = {
    "gain": "gain",
    "shift": "band shift (GHz)",
    "angle": "angle (°)",
    "noise": "noise factor",
}


def calibration_summary(found: Calibration | None) -> Summary | None:
    """`excess` is the noise power at the multipole `ell`, over what `noise` alone gives."""
    if not found:
        return None
    columns = {kind: found.values(kind) for kind in _TITLES} | {"excess": found.excess(found.ell)}
    channels = {
        channel.name: {
            kind: {"value": float(values[row]), "error": float(errors[row])}
            for kind, (values, errors) in columns.items()
        }
        for row, channel in enumerate(found.channels)
    }
    explicit = [
        f"{kind}_{channel.label}"
        for kind, own in found.own.items()
        for row, channel in enumerate(found.channels)
        if not own[row]
    ]
    return {
        "applied": not found.findings,
        "parameters": explicit,
        "ell": found.ell,
        "channels": channels,
    }


def calibration_blocks(summary: Summary | None) -> list[Block]:
    """Quantities that are held in every channel are left out."""
    if not summary:
        return []
    titles, channels = _TITLES | {"excess": f"1/f at ℓ = {summary['ell']}"}, summary["channels"]
    shown = [kind for kind in titles if any(each[kind]["error"] for each in channels.values())]
    rows = [[name, *(_with_error(**own[kind]) for kind in shown)] for name, own in channels.items()]
    use = "The likelihood uses these values." if summary["applied"] else "They are not used."
    if summary["applied"] and summary["parameters"]:
        use += f" Its own parameters take the place of {', '.join(summary['parameters'])}."
    return [
        f"The calibration, as the data measure it. {use}"
        + " The noise factor is on the stated rms, or on that of any splits." * ("noise" in shown),
        [["channel", *(titles[kind] for kind in shown)], *rows],
    ]


def _with_error(value: float, error: float) -> str:
    """To two digits of the error."""
    if not error:
        return f"{value:g}"
    digits = max(1 - int(f"{error:.1e}".partition("e")[2]), 0)
    return f"{value:z.{digits}f} ± {error:.{digits}f}"
