"""Sharing a node's cores between MPI ranks."""

import os

from cobaya import mpi
from threadpoolctl import ThreadpoolController

from cobaya_deltamap.base.resources import ranks_on_this_node, usable_cores


def share_cores() -> int | None:
    """Cap BLAS and OpenMP threads at this rank's share of the cores, and return that share.

    Nothing changes without MPI, or if OMP_NUM_THREADS is set. The ranks do not communicate here,
    because a script may build a model on one rank alone.
    """
    if not mpi.more_than_one_process() or "OMP_NUM_THREADS" in os.environ:
        return None
    share = max(usable_cores() // (ranks_on_this_node() or mpi.size()), 1)
    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(library.num_threads, share))
    os.environ["OMP_NUM_THREADS"] = str(share)  # for a theory code that is loaded later
    return share
