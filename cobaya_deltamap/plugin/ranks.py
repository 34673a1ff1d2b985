"""Sharing a node's cores between MPI ranks."""

import os

from cobaya import mpi
from threadpoolctl import ThreadpoolController

from ..resources import usable_cores


def share_cores() -> int | None:
    """Cap BLAS and OpenMP threads at this rank's share of its cores, and return that share.

    Every rank must call this. Nothing changes without MPI, or if OMP_NUM_THREADS is set.
    """
    if not mpi.more_than_one_process():
        return None
    cores = (
        frozenset(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else frozenset({0})
    )
    host = mpi.get_mpi().Get_processor_name()
    rivals = sum(
        name == host and bool(theirs & cores) for name, theirs in mpi.allgather((host, cores))
    )
    if "OMP_NUM_THREADS" in os.environ:
        return None
    share = max(usable_cores() // rivals, 1)
    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(library.num_threads, share))
    os.environ["OMP_NUM_THREADS"] = str(share)  # for a theory code that is loaded later
    return share
