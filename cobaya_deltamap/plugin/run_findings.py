"""The serious findings of a Cobaya run, kept beside its chain for whoever reads that later."""

import json
from pathlib import Path
from weakref import WeakSet

from cobaya import mpi

from cobaya_deltamap.base.findings import Finding, as_entries, from_entries, trusted
from cobaya_deltamap.files.output import write_whole

from .internals import output_being_set_up, sampler_being_set_up

KIND = "findings.json"
_begun: WeakSet[object] = WeakSet()  # the outputs whose file is of their own run


def kept_findings(path: Path) -> list[Finding]:
    return from_entries(json.loads(path.read_bytes())) if path.exists() else []


def keep(*findings: Finding, settling: str = "") -> None:
    """Add these to those of the run in progress, in the place of any of the code `settling`."""
    if not mpi.is_main_process() or sampler_being_set_up() in (None, "post"):
        return
    if output := output_being_set_up():
        path = Path(output.file_updated.removesuffix("updated.yaml") + KIND)
        earlier = kept_findings(path) if output.is_resuming() or output in _begun else []
        _begun.add(output)
        kept = [each for each in earlier if each.code != settling]
        kept += [each for each in findings if each not in kept and not trusted([each])]
        if kept:
            write_whole(path, json.dumps(as_entries(kept), indent=1) + "\n")
        else:
            path.unlink(missing_ok=True)
