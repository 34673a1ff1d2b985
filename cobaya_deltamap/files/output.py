"""Writing a set of files so that an interruption leaves either all of them or none."""

import os
import shutil
import signal
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cobaya_deltamap.base.errors import InputError


def refuse_overwrite(folder: Path, names: Iterable[str], force: bool) -> None:
    """Stop if `folder` already holds one of these files, unless forced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a folder for the output.")
    for name in names:
        if (folder / name).exists() and not force:
            raise InputError(
                f"{folder / name} already exists. Choose another folder, or overwrite with --force."
            )


@contextmanager
def staged(folder: Path, *, force: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` on success. Other files there are kept.

    None of `inputs` is ever replaced.
    """
    refuse_overwrite(folder, (), force)
    parent = folder if folder.is_dir() else folder.parent
    parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=parent))
    try:
        stage = scratch / "files"
        stage.mkdir()  # unlike its parent, it has the user's usual permissions
        yield stage
        # YAML files name the others, so they are the first to go and the last to arrive.
        names = sorted((path.name for path in stage.iterdir()), key=lambda n: n.endswith(".yaml"))
        protected = {path.resolve() for path in inputs}
        for name in names:
            if (folder / name).resolve() in protected:
                raise InputError(f"{folder / name} is one of the inputs. Choose another folder.")
        refuse_overwrite(folder, names, force)
        with _uninterrupted():
            if not folder.is_dir():
                stage.rename(folder)
                return
            for name in names:
                if name.endswith(".yaml"):
                    (folder / name).unlink(missing_ok=True)
            for name in names:
                os.replace(stage / name, folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has run."""
    received: list[int] = []
    try:
        previous = {
            number: signal.signal(number, lambda caught, _: received.append(caught))
            for number in (signal.SIGINT, signal.SIGTERM)
        }
    except ValueError:  # not the main thread, which is the only one that signals interrupt
        previous = {}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)
