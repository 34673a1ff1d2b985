"""What a stage has found that a user must know, as a value that can be stored and ranked."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass

from .severities import SEVERITIES, Severity

log = logging.getLogger("cobaya_deltamap")

RARE = 1e-3
"""A p-value that is taken as a failure."""


@dataclass(frozen=True)
class Finding:
    """`code` is its kind, and `subject` the channel, file or parameter that it is about.

    The `message` says what is so, and the `remedy` what to do, each in whole sentences.
    """

    code: str
    message: str
    remedy: str = ""
    subject: str = ""

    @property
    def severity(self) -> Severity:
        """A code that this release does not know cannot be taken for harmless."""
        return SEVERITIES.get(self.code, Severity.SERIOUS)

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


def _log(finding: Finding) -> None:
    level = logging.INFO if finding.severity is Severity.ASSUMPTION else logging.WARNING
    log.log(level, "%s%s", "" if trusted([finding]) else "SERIOUS, so do not quote r: ", finding)


_receiver: ContextVar[Callable[[Finding], None]] = ContextVar("findings", default=_log)


def note(*findings: Finding) -> None:
    """Hand these to the stage that is `collecting`, or else to the log."""
    for finding in findings:
        _receiver.get()(finding)


@contextmanager
def collecting(show: Callable[[Finding], None] | None = None) -> Iterator[list[Finding]]:
    """What the block notes, each once. It goes no further than to `show`, as it arrives."""
    found: list[Finding] = []

    def receive(finding: Finding) -> None:
        if (finding.code, str(finding)) not in {(each.code, str(each)) for each in found}:
            found.append(finding)
            if show:
                show(finding)

    token = _receiver.set(receive)
    try:
        yield found
    finally:
        _receiver.reset(token)


def passing_on(
    reword: Callable[[Finding], Finding] = lambda finding: finding,
) -> AbstractContextManager[list[Finding]]:
    """As `collecting`, but each finding also goes where it would have gone, in these words."""
    receiver = _receiver.get()
    return collecting(lambda finding: receiver(reword(finding)))


def as_entries(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """As JSON can hold them."""
    return list(map(asdict, findings))


def from_entries(entries: Iterable[Mapping[str, str]]) -> list[Finding]:
    return [Finding(**entry) for entry in entries]


def trusted(findings: Iterable[Finding]) -> bool:
    """Whether r may be quoted."""
    return all(finding.severity is not Severity.SERIOUS for finding in findings)
