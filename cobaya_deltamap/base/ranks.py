"""Working together under MPI. Without it, `world` is None and the work is simply done."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from .errors import InputError
from .resources import mpi_size

_Result = TypeVar("_Result")


def mpi_world() -> Any:
    if mpi_size() == 1:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise InputError("Running under MPI needs mpi4py: install the `mpi` extra.") from error
    return MPI.COMM_WORLD


def on_all_ranks(world: Any, work: Callable[[], Any]) -> list[Any]:
    """Every rank's result. An error on one rank is raised on all, so that none waits for ever."""
    if world is None:
        return [work()]
    try:
        outcome = work()
    except Exception as error:
        outcome = error
    arrival = world.Ibarrier()
    while not arrival.Test():  # MPI's own waiting spins, and takes a core from those that work
        time.sleep(0.005)
    outcomes = world.allgather(outcome)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes


def on_first_rank(world: Any, work: Callable[[], _Result]) -> _Result:
    """Its result, on every rank."""
    return on_all_ranks(world, lambda: None if world and world.rank else work())[0]
