"""Which commands a blind folder allows. Any other is refused before it reads the data."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.files.blinding import folder_of_dataset, is_blind

_WORK_BLINDLY = ("check", "robustness", "null-test")


def runs_blind(command: str, arguments: argparse.Namespace) -> bool:
    """Whether the command must hide r. `analyze` sees to that itself."""
    if command == "prepare":
        return is_blind(Path(arguments.out).expanduser())
    roots = [*getattr(arguments, "roots", ()), *filter(None, [getattr(arguments, "chain", None)])]
    for root in roots:
        for folder in filter(is_blind, _folders_of_chain(root)):
            raise _refusal(folder, f"the chain {root}")
    named = getattr(arguments, "dataset", None)
    for dataset in filter(None, named if isinstance(named, list) else [named]):
        if is_blind(folder := folder_of_dataset(dataset)):
            if command not in _WORK_BLINDLY:
                raise _refusal(folder, f"`{command}`")
            return True
    return False


def _folders_of_chain(root: str) -> Iterator[Path]:
    """Those that it lies in, and those of its datasets."""
    from cobaya_deltamap.plugin.paths import find_dataset, is_built_in
    from cobaya_deltamap.plugin.sampling.chains import Run

    with suppress(InputError):  # the command will say what is wrong with it
        chain = Run.open(root)
        record = chain.file("updated.yaml").resolve()
        yield from record.parents[:2]
        for options in chain.likelihoods:
            if not is_built_in(options["dataset"]):
                found = find_dataset(options, record.parent)
                yield folder_of_dataset(found or str(options["dataset"]))


def _refusal(folder: Path, what: str) -> InputError:
    return InputError(
        f"The analysis in {folder} is blind, and {what} would show r or the CMB's B modes. Read "
        f"its report, or use `check`, `robustness` and `null-test`. When you have settled the "
        f"analysis, run `cobaya-deltamap unblind {folder}`."
    )
