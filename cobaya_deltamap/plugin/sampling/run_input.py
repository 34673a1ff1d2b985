"""The input of a stored run, as Cobaya can take it again, and a user's changes to its cosmology."""

import io
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import dill
from cobaya.output import OutputReadOnly

import cobaya_deltamap
from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.parameters import LENSING
from cobaya_deltamap.physics.cmb import check_settings
from cobaya_deltamap.physics.cosmological_model import FACTORS, FREEABLE, OF_THE_PAPER
from cobaya_deltamap.plugin.likelihood.parameter_info import entry, run_name
from cobaya_deltamap.plugin.theories.fast_camb import FastCAMB, is_ours

from .chains import Run

Info = dict[str, Any]


class _Unpickler(dill.Unpickler):
    """A run that had Python objects names their modules, and ours move between releases."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == cobaya_deltamap.__name__ and name in dir(cobaya_deltamap):
            return getattr(cobaya_deltamap, name)
        return super().find_class(module, name)


def read_input(chain: Run, name: str) -> Info:
    """Without derived parameters. Its Delta-map likelihood `name` has a `dataset_cosmology`."""
    try:
        output = OutputReadOnly(chain.root)
        if (pickled := Path(output.dump_file_updated)).is_file():
            info = dict(_Unpickler(io.BytesIO(pickled.read_bytes())).load())
        else:
            info = dict(output.get_updated_info())
    except Exception as error:  # it imports whatever the run's script had
        raise InputError(f"its input cannot be read here: {error}") from None
    info["params"] = {k: v for k, v in info["params"].items() if "prior" in v or "value" in v}
    info["theory"] = info.get("theory") or {}
    block = info["likelihood"][name]
    if not block.get("numerics"):  # then r in CAMB's arguments only asked for tensors to rescale
        for options in info["theory"].values():
            (options.get("extra_args") or {}).pop("r", None)
    if not block.get("dataset_cosmology"):  # then it was the paper's, whose A_s did not follow τ
        block["dataset_cosmology"] = OF_THE_PAPER.record()
        for options in _our_theories(info):
            amplitude = {} if "As" in info["params"] else {"As": OF_THE_PAPER.settings["As"]}
            options["cosmology"] = amplitude | (options["cosmology"] or {})
    return info


def change_cosmology(
    info: Info, name: str, best: dict[str, float], values: Mapping[str, Any], free: Collection[str]
) -> None:
    """Fix these `values` and let the parameters `free` vary, in `info` and in its `best` point."""
    params, block = info["params"], info["likelihood"][name]
    check_settings({k: v for k, v in values.items() if k not in (*params, *FREEABLE)})
    new = {*values, *free} - {*params, *FACTORS}
    if new and not (_our_theories(info) or any("extra_args" in t for t in info["theory"].values())):
        raise InputError(f"its theory code cannot be given {', '.join(sorted(new))}.")
    for options in _our_theories(info):
        told = options["cosmology"] = options["cosmology"] or {}
        params |= {key: {"value": told.pop(key)} for key in ("tau", "As") if key in told}
        options["external"] = FastCAMB
    constants = {
        k: v["value"] for k, v in params.items() if isinstance(v.get("value"), int | float)
    }
    tau = (constants | best).get("tau", block["dataset_cosmology"].get("tau"))
    if "tau" in (*values, *free) and "As" in constants and "prior" not in params.get("tau", ()):
        params["As"] = {
            "value": f"lambda tau: {constants['As'] * math.exp(-2 * tau)} * np.exp(2 * tau)"
        }
    prefix = block["param_prefix"] or ""
    if freed := {*FACTORS} & {*free}:  # as without a chain, that ends the prior on the lensing
        for key in (run_name(own, prefix) for own in {*freed, LENSING.name}):
            params |= {key: {"value": 1.0}} if _is_gaussian(params.get(key, {})) else {}
    for key, value in values.items():
        if key in params or key in FREEABLE:
            params[run_name(key, prefix) if key in FREEABLE else key] = {"value": value}
            continue
        for kind, options in info["theory"].items():
            where = "cosmology" if is_ours(kind, options) else "extra_args"
            if where in options:
                options[where] = (options[where] or {}) | {key: value}
    for own in free:
        if "prior" not in params.get(key := run_name(own, prefix), ()):
            params[key], best[key] = entry(FREEABLE[own]), tau if own == "tau" else 1.0


def _is_gaussian(block: Mapping[str, Any]) -> bool:
    return isinstance(prior := block.get("prior"), Mapping) and prior.get("dist") == "norm"


def _our_theories(info: Info) -> list[dict[str, Any]]:
    return [options for kind, options in info["theory"].items() if is_ours(kind, options)]
