"""The Cobaya file of a joint analysis, whose likelihoods, parameters and priors join the run's."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobaya.component import get_component_class
from cobaya.log import LoggedError
from cobaya.yaml import InputSyntaxError, yaml_dump, yaml_load_file

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.blinding import folder_of_dataset
from cobaya_deltamap.plugin.theories.fast_camb import is_ours
from cobaya_deltamap.plugin.theories.served import R002
from cobaya_deltamap.results import Summary

LIKELIHOOD, _THEORY = "cobaya_deltamap.DeltaMap", "cobaya_deltamap.FastCAMB"
_BLOCKS = ("likelihood", "theory", "params", "prior", "auto_params")
_OF_ANY_CAMB = {"extra_args", "speed", "stop_at_error", "version", "input_params", "output_params"}


@dataclass(frozen=True)
class Others:
    """The file's `blocks` that define a model. Its sampler and its output are not used."""

    path: Path
    blocks: Summary
    packages_path: str | None

    @classmethod
    def read(cls, path: Path) -> "Others":
        try:
            info = yaml_load_file(str(path), path.read_text(encoding="utf-8-sig"))
        except (OSError, InputSyntaxError, ValueError, TypeError, LoggedError) as error:
            raise InputError(f"{path} cannot be read as a Cobaya file. {error}") from None
        blocks = {k: info[k] for k in _BLOCKS if isinstance(info, Mapping) and info.get(k)}
        if not blocks.keys() & {"likelihood", "params", "prior"}:
            raise InputError(f"{path} has no `likelihood`, `params` or `prior` to add.")
        for name in (name for name, block in blocks.items() if not isinstance(block, Mapping)):
            raise InputError(f"{path}: `{name}` takes lines of `name: options`.")
        if extra := set(blocks.get("likelihood", {}).get(LIKELIHOOD) or ()) - {"param_prefix"}:
            raise InputError(
                f"{path} sets {', '.join(sorted(extra))} of {LIKELIHOOD}, which the analysis "
                "supplies. Remove that, and give any change of the model as an option."
            )
        if _is_hidden(blocks.get("params", {}).get("r")):
            raise InputError(
                f"{path} leaves no r in the chain, and the report is about r. Give it a prior, or "
                "run that file with cobaya-run."
            )
        return cls(path, blocks, info.get("packages_path"))

    @property
    def folders(self) -> list[Path]:
        """Those of the datasets of further Delta-map likelihoods."""
        blocks = (b for b in self.blocks.get("likelihood", {}).values() if isinstance(b, Mapping))
        return [folder_of_dataset(str(b["dataset"])).resolve() for b in blocks if b.get("dataset")]

    @property
    def digest(self) -> str:
        """It stays the same if the file or the packages move."""
        return hashlib.sha256(yaml_dump(self.blocks).encode()).hexdigest()

    def added_to(self, info: Summary) -> Summary:
        """Cobaya's input for the analysis, with these blocks."""
        likelihoods = dict(self.blocks.get("likelihood", {}))
        own = info["likelihood"][LIKELIHOOD] | (likelihoods.pop(LIKELIHOOD, None) or {})
        theory, params = self._theory(), dict(self.blocks.get("params", {}))
        if "ns" in params and any(is_ours(*entry) for entry in theory.items()):
            params.setdefault(R002, {"latex": "r_{0.002}"})
        joint = {"likelihood": {LIKELIHOOD: own, **likelihoods}, "theory": theory}
        joint |= {"params": params} if params else {}  # Cobaya fails on an empty block
        where = {"packages_path": self.packages_path} if self.packages_path else {}
        return info | self.blocks | joint | where

    def _theory(self) -> Summary:
        """FastCAMB stands in for a `camb` that has no option of its own, such as a `path`."""
        theory = dict(self.blocks.get("theory", {}))
        stated = {k: v for k, v in (theory.get("camb") or {}).items() if v}
        if "camb" in theory and stated.keys() - {"renames"} <= _OF_ANY_CAMB:
            del theory["camb"]
            return {_THEORY: {"extra_args": stated.get("extra_args", {})}, **theory}
        if any(_gives_spectra(name, options or {}) for name, options in theory.items()):
            return theory
        return {_THEORY: None, **theory}


def _is_hidden(block: Any) -> bool:
    """Whether this entry of `params` is a number, or a function that is not kept."""
    if isinstance(block, Mapping):
        return _is_hidden(block.get("value")) or block.get("derived") is False
    return isinstance(block, int | float)


def _gives_spectra(name: str, options: Mapping[str, Any]) -> bool:
    try:
        kind = options.get("external") or get_component_class(
            name, "theory", options.get("python_path"), options.get("class")
        )
    except (LoggedError, ImportError) as error:
        raise InputError(f"The theory {name} cannot be loaded. {error}") from None
    return hasattr(kind, "get_Cl")
