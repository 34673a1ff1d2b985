"""The files of an analysis's chain, and making them fit to resume after a kill or a crash."""

import shutil
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import yaml

from cobaya_deltamap.base.errors import InputError
from cobaya_deltamap.base.findings import Finding, as_entries, collecting
from cobaya_deltamap.files.datasets.run_file import CHAIN_ROOT
from cobaya_deltamap.files.output import staged, write_whole
from cobaya_deltamap.plugin.run_findings import KIND
from cobaya_deltamap.plugin.sampling.chain_files import Table, losses, read_record, sample_tables
from cobaya_deltamap.plugin.sampling.chains import Run
from cobaya_deltamap.results import Summary

from .journal import Journal


def chain_files(folder: Path) -> list[Path]:
    """The chain's own files, without those of a post-processing or a minimization."""
    kinds = ("input.yaml", "updated.yaml", "checkpoint", "covmat", "progress", "log", KIND)
    return [*sample_files(folder), *filter(Path.exists, (_file(folder, kind) for kind in kinds))]


def _file(folder: Path, kind: str) -> Path:
    return folder / f"{CHAIN_ROOT}.{kind}"


def sample_files(folder: Path) -> list[Path]:
    return sample_tables(str(folder / CHAIN_ROOT))


def has_samples(folder: Path) -> bool:
    return any(map(_has_rows, sample_files(folder)))


def _has_rows(path: Path) -> bool:
    with path.open("rb") as stream:
        stream.readline()
        return stream.readline().endswith(b"\n")


def chain_record(folder: Path) -> str:
    """Cobaya's record of the chain's options, without which it cannot resume. Empty if damaged."""
    path = _file(folder, "updated.yaml")
    return path.read_text(encoding="utf-8") if "sampler" in read_record(path) else ""


def is_sound(folder: Path) -> bool:
    """Whether the chain's files are whole, and its rows bear out its checkpoint."""
    with collecting() as damage:
        try:
            chain = Run.open(folder / CHAIN_ROOT)
            consistent = bool(chain.tables) and chain.converged == chain.finished
        except InputError:
            return False
    return consistent and not damage


def ready_chain(journal: Journal, ranks: int) -> None:
    """Mend the chain so that it can go on. No whole row is lost, and the journal tells of any
    others: a damaged file is kept beside the mended one."""
    folder, entry = journal.folder, journal.read("chain")
    tables = [Table.read(path) for path in sample_files(folder)]
    if not any(map(len, tables)):
        lost = [*losses(str(folder / CHAIN_ROOT), tables, 1), *_shortened(entry, tables)]
        if not tables and entry.get("finished") and _file(folder, "checkpoint").exists():
            lost.append(f"{_file(folder, '1.txt')} is missing")
        _keep_damaged(tables)
        for path in chain_files(folder):
            path.unlink()
        (folder / CHAIN_ROOT).parent.mkdir(exist_ok=True)
        told = [_mended(text, "The chain began again.") for text in lost[:1]]
        journal.write("chain", ranks=ranks, findings=as_entries(told))
        return
    if (began := entry.get("ranks", ranks)) != ranks:
        how = f"under `mpirun -n {began}`" if began > 1 else "without mpirun"
        raise InputError(
            f"{folder / CHAIN_ROOT} began as {began} chain(s), and cannot go on as {ranks}. Resume "
            f"it {how}, or start again with --force."
        )
    # Cobaya empties its record, checkpoint and covariance before it writes them.
    updated, record = _file(folder, "updated.yaml"), chain_record(folder) or entry.get("record")
    if not record:
        raise InputError(
            f"{updated} is missing or damaged. Restore it, or start again with --force."
        )
    lost = [*losses(str(folder / CHAIN_ROOT), tables, ranks)] or [*_shortened(entry, tables)]
    told = [_mended(text, "The chain went on from the rows that were whole.") for text in lost]
    findings = [*entry.get("findings", ()), *as_entries(told)]
    journal.write("chain", **entry | {"record": record, "findings": findings})
    _keep_damaged(tables)
    for table in tables:
        _keep_whole_rows(table)
    write_whole(updated, record)
    _mend_checkpoint(folder, ranks)
    covmat = _file(folder, "covmat")
    content = covmat.read_bytes() if covmat.is_file() else b""
    lines = content.splitlines()
    if b"\0" in content or len(lines) < 2 or len(lines) != len(lines[0].split()):
        covmat.unlink(missing_ok=True)


def _mended(loss: str, action: str) -> Finding:
    return Finding("chain_mended", f"{loss}. {action}", "Check the disk, or how it was copied.")


def _shortened(entry: Summary, tables: list[Table]) -> Iterator[str]:
    """The files that are smaller than when the sampler last stopped."""
    sizes = entry["finished"][1] if entry.get("finished") else ()
    for table, before in zip(tables, sizes, strict=False):
        if (now := table.path.stat().st_size) < before:
            yield f"{table.path} has lost rows: it has {now:,} of its {before:,} bytes"


def _keep_damaged(tables: list[Table]) -> None:
    for table in tables:
        if table.damaged:
            names = (Path(f"{table.path}.damaged{f'_{n}' * (n > 1)}") for n in count(1))
            shutil.copy(table.path, next(path for path in names if not path.exists()))


def _keep_whole_rows(table: Table) -> None:
    if not len(table):
        table.path.unlink()
    elif len(whole := table.whole_lines()) < table.path.stat().st_size:
        with staged(table.path.parent, force=True) as stage:
            (stage / table.path.name).write_bytes(whole)


def _mend_checkpoint(folder: Path, ranks: int) -> None:
    """Cobaya adds nothing to a chain whose checkpoint says that it has converged."""
    chain = Run.open(folder / CHAIN_ROOT)
    if not (chain.checkpoint and is_sound(folder)):
        state = chain.checkpoint | {"converged": False, "mpi_size": ranks}
        write_whole(chain.file("checkpoint"), yaml.safe_dump({"sampler": {"mcmc": state}}))
