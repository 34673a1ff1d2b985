"""The command under a memory limit, and in an ASCII locale."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import editing

from cobaya_deltamap import SurveySimulation, load_dataset, resources
from cobaya_deltamap.cli import check
from cobaya_deltamap.cli.main import main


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


def command(*words):
    """The output in an ASCII locale."""
    plain = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    program = Path(sys.executable).with_name("cobaya-deltamap")
    return subprocess.run([program, *words], env=plain, capture_output=True, check=True).stdout


def test_splits_in_an_ascii_locale(tmp_path):
    survey = SurveySimulation("quickstart", nside=8, splits=2).write(tmp_path / "raw")
    survey.with_name("map_40GHz_1.fits").rename(survey.with_name("карта.fits"))
    with editing(survey) as content:
        content["channels"][0]["splits"][0] = "карта.fits"
    command("prepare", survey, "--lmax", "4", "--out", tmp_path / "data")
    assert len(load_dataset(tmp_path / "data").channels) == 8


def test_names_in_an_ascii_locale(saved):
    saved.with_name("map_40GHz.fits").rename(saved.with_name("карта.fits"))
    with editing(saved) as content:
        content["channels"][0] |= {"map": "карта.fits", "name": "низ"}
    table = command("check", saved).decode("ascii")
    assert "noise (uK arcmin)" in table and "\\u043d\\u0438\\u0437" in table
    others = ["60GHz", "100GHz", "140GHz", "230GHz", "280GHz", "400GHz"]
    assert "chi2" in command("fit", saved, "--json", "--channels", "низ", *others).decode()
