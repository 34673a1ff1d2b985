"""The commands of the README and the guide, and the notebook, in a fresh folder.

To be quick, the maps have Nside 32, the exact part is small, the chains stop early, and
CAMB runs once.
"""

import json
import re
import shlex
from functools import partial
from pathlib import Path

import cobaya
import matplotlib
import pytest
from theories import OneRun

import cobaya_deltamap
from cobaya_deltamap.plugin import fast_camb
from validation.study import ROOT

COARSE = {"simulate": ("--nside", 32), "prepare": ("--exact-lmax", 6)}
SHORT = {"sampler": {"mcmc": {"max_samples": 200, "seed": 0, "measure_speeds": False}}}


pytestmark = pytest.mark.usefixtures("scratch")


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), flags=re.DOTALL)
    return [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]


def test_the_readme_has_no_command_that_the_guide_lacks():
    set_up = [["make", "run"], ["make", "test"], ["source", ".venv/bin/activate"]]
    assert [c for c in commands("README.md") if c not in commands("docs/guide.md")] == set_up


def test_make_run(command, camb_runs):
    recipe = re.search(r"^run:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    (_, force, run_file), (_, *plot) = map(str.split, recipe.splitlines())
    cobaya.run(str(ROOT / run_file), force=force == "--force", override=SHORT)
    assert "beta_d" in command(*plot).out and Path("chains/quickstart_triangle.png").is_file()


def test_the_commands_of_the_guide(command, monkeypatch):
    monkeypatch.setattr(fast_camb, "Emulator", OneRun)
    for program, *words in commands("docs/guide.md"):
        if program == "cobaya-run":
            cobaya.run(*words, override=SHORT)
        else:
            assert program == "cobaya-deltamap"
            found = command(*words, *COARSE.get(words[0], ()))
            assert words[0] == "plot" or "warning" not in found.err
    made = {"chains/run_triangle.png", "spectrum/spectrum.png", "clean/maps.png"}
    assert all(Path("chains/data", name).is_file() for name in made)


def test_the_notebook(monkeypatch, camb_runs):
    matplotlib.use("Agg")
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    monkeypatch.setattr(cobaya, "run", partial(cobaya.run, override=SHORT, debug=False))
    coarse = partial(cobaya_deltamap.SurveySimulation, nside=32)
    monkeypatch.setattr(cobaya_deltamap, "SurveySimulation", coarse, raising=False)
    monkeypatch.setattr(cobaya_deltamap, "prepare", partial(cobaya_deltamap.prepare, exact_lmax=6))
    cells = json.loads((ROOT / "notebooks" / "from_maps_to_r.ipynb").read_text())["cells"]
    names = {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert cell["execution_count"] and cell["outputs"]
        exec("".join(cell["source"]), names)
    assert names["best"].params["r"] == pytest.approx(0.01, abs=0.006)
    assert names["bb"].sum() > 5


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page, target, anchor)
