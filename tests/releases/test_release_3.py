"""What release 0.2.0 stored. Never regenerate these files, nor the values that they gave.

`analysis` is an unfinished `analyze` of `survey`, less its figures. Its dataset has format 3, and
its recorded folder is /data. `dataset` has format 2, with EB, sources and a lensing template.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya import get_model
from support import POINT, terms

from cobaya_deltamap import Posterior, analyze, load_dataset

RELEASE = Path(__file__).with_name("release_3")

pytestmark = pytest.mark.usefixtures("scratch")


def test_an_analysis_resumes_with_its_dataset_and_its_likelihood(monkeypatch):
    monkeypatch.setattr("cobaya_deltamap.workflow.study.usable_cores", lambda: 1)
    for name in ("survey", "analysis"):
        shutil.copytree(RELEASE / name, name)
    table = Path("analysis/chains/run.1.txt")
    before = np.loadtxt(table)
    result = analyze(
        "survey/survey.yaml",
        out="analysis",
        systematics=["angle_*"],
        mcmc={"max_samples": 110},
        progress=False,
    )
    after = np.loadtxt(table)
    assert len(after) == 110 and result["dataset_checksum"] == "sha256:026067ef21c9abbd"
    np.testing.assert_array_equal(after[:100], before)
    model, names = get_model("analysis/run.yaml"), table.read_text().split("\n")[0].split()[1:]
    for values in before[[9, 49, 99]]:
        row = dict(zip(names, values, strict=True))
        point = {name: row[name] for name in model.parameterization.sampled_params()}
        assert model.logpost(point) == pytest.approx(-row["minuslogpost"], abs=2e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("parts", "angles", "expected"),
    [
        ("exact", {}, [104.658215, 171.256833]),
        ("exact", {"angle_100GHz": 0.4}, [81.036245, 171.256833]),
        ("wavelet", {}, [609.973859, 3.349754]),
        ("wavelet", {"angle_100GHz": 0.4}, [608.48574, -32.401557]),
    ],
)
def test_a_dataset_of_maps_gives_the_same_values(parts, angles, expected):
    dataset = load_dataset(RELEASE / "dataset")
    options = {"parts": parts, "systematics": list(angles)}
    point = Posterior(dataset, **options).start | POINT | angles
    np.testing.assert_allclose(terms(dataset, point, **options), expected, atol=1e-3)
