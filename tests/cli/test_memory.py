"""The command under a memory limit."""

import resource

import psutil
import pytest

from cobaya_deltamap.base import resources
from cobaya_deltamap.cli.main import main
from cobaya_deltamap.results import check


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", ""),
        (
            "4:memory:/job/step",
            "memory/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
    ],
)
def test_the_limit_of_an_enclosing_cgroup(
    tmp_path, monkeypatch, line, folder, limit, usage, prefix
):
    files = {limit: "9000", usage: "5000", "memory.stat": f"{prefix}inactive_file 700"}
    (tmp_path / folder / "step").mkdir(parents=True)
    for name, text in (files | {f"step/{limit}": "max", f"step/{usage}": "10"}).items():
        (tmp_path / folder / name).write_text(f"{text}\n")
    (tmp_path / "own").write_text(f"2:cpu:/\n{line}\n")
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    assert resources.available_memory() == 4700


def test_an_address_space_limit(monkeypatch):
    limits = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 500_000_000}
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY),) * 2
    )
    assert 1e8 < resources.available_memory() < 5e8


def test_running_out_of_memory_is_one_line(saved, monkeypatch, capsys):
    monkeypatch.setattr(check, "diagnose", lambda *_: bytearray(1 << 60))
    assert main(["check", str(saved)]) == 1
    assert capsys.readouterr().err.startswith("error: out of memory")
