"""The serious findings of a Cobaya run, kept beside its chain for whoever reads that later."""

import json
from pathlib import Path
from weakref import WeakKeyDictionary

from cobaya import mpi

from cobaya_deltamap.base.findings import Finding, as_entries, trusted
from cobaya_deltamap.files.output import write_whole

from .internals import output_being_set_up, sampler_being_set_up

KIND = "findings.json"
_of_output: WeakKeyDictionary[object, list[Finding]] = WeakKeyDictionary()


def keep(*findings: Finding) -> None:
    """Add these to those of the run in progress, which replace those of any earlier start."""
    if not mpi.is_main_process() or sampler_being_set_up() in (None, "post"):
        return
    if output := output_being_set_up():
        kept = _of_output.setdefault(output, [])
        kept += [each for each in findings if each not in kept and not trusted([each])]
        path = Path(output.file_updated.removesuffix("updated.yaml") + KIND)
        if kept:
            write_whole(path, json.dumps(as_entries(kept), indent=1) + "\n")
        else:
            path.unlink(missing_ok=True)
