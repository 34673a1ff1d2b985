"""The command in an ASCII locale."""

import os
import subprocess
import sys
from pathlib import Path

from support import editing

from cobaya_deltamap import SurveySimulation, load_dataset


def in_ascii(*words):
    """The output in an ASCII locale."""
    plain = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    program = Path(sys.executable).with_name("cobaya-deltamap")
    return subprocess.run([program, *words], env=plain, capture_output=True, check=True).stdout


def test_splits_in_an_ascii_locale(tmp_path):
    survey = SurveySimulation("quickstart", nside=8, splits=2).write(tmp_path / "raw")
    survey.with_name("map_40GHz_1.fits").rename(survey.with_name("карта.fits"))
    with editing(survey) as content:
        content["channels"][0]["splits"][0] = "карта.fits"
    in_ascii("prepare", survey, "--lmax", "4", "--out", tmp_path / "data")
    assert len(load_dataset(tmp_path / "data").channels) == 8


def test_names_in_an_ascii_locale(saved):
    saved.with_name("map_40GHz.fits").rename(saved.with_name("карта.fits"))
    with editing(saved) as content:
        content["channels"][0] |= {"map": "карта.fits", "name": "низ"}
    table = in_ascii("check", saved).decode("ascii")
    assert "noise (uK arcmin)" in table and "\\u043d\\u0438\\u0437" in table
    others = ["60GHz", "100GHz", "140GHz", "230GHz", "280GHz", "400GHz"]
    assert "chi2" in in_ascii("fit", saved, "--json", "--channels", "низ", *others).decode()
