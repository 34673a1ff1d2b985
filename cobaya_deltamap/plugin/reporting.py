"""Handing a user's mistake to Cobaya."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from cobaya.log import LoggedError

from cobaya_deltamap.base.errors import InputError


@contextmanager
def reporting(log: logging.Logger) -> Iterator[None]:
    """Only a LoggedError is sure to stop Cobaya, and it shows no traceback."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None
