"""A second Python process, for work on another core."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress


@contextmanager
def module_process(
    module: str, *arguments: str, descriptors: Sequence[int] = ()
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `module` until the block ends, with a pipe for its input, and these open `descriptors`.

    Unlike with `multiprocessing`, the caller's script is neither forked nor imported again.
    """
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=descriptors,
        env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
    )
    try:
        yield process
    finally:
        process.kill()
        with suppress(BrokenPipeError), process:  # closes the pipe and collects the process
            pass
