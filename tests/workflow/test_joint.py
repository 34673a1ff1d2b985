"""`analyze --with`, on small cross-spectra and with a table for the theory."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import theories
import yaml
from cobaya.likelihood import Likelihood
from matplotlib.figure import Figure
from small_analysis import again

from cobaya_deltamap import InputError, SpectraSimulation, analyze, unblind
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.files.blinding import BLINDED, record_event
from cobaya_deltamap.plots.inflation import predictions
from cobaya_deltamap.report.verdict import with_error
from cobaya_deltamap.workflow import chain_figures, preparing, sampling, study
from cobaya_deltamap.workflow.journal import Journal
from cobaya_deltamap.workflow.others import LIKELIHOOD, Others
from validation.harness.instruments import channels_of

FAST = "cobaya_deltamap.FastCAMB"
NOISES = {30: 60, 95: 5, 150: 5, 220: 15, 350: 100}
SHORT = {"max_samples": 300, "seed": 0, "measure_speeds": False}
OTHERS = {
    "likelihood": {"test_joint.Tilt": None, LIKELIHOOD: {"param_prefix": "dm_"}},
    "theory": {"test_joint.Tilted": None},
    "params": {"ns": {"prior": [0.9, 1.1], "ref": 0.96, "proposal": 0.004}},
    "prior": {"low": "lambda r: 0 if r < 0.06 else -np.inf"},
    "sampler": {"minimize": None},
    "output": "elsewhere",
}
OTHERS["params"]["tilt"] = {"derived": "lambda ns: ns - 1"}

pytestmark = pytest.mark.usefixtures("scratch")


class Tilted(theories.Table):
    params = {"r": None, "ns": None}


class Tilt(Likelihood):
    """It owns one of our names."""

    params = {"ns": None, "beta_d": 1.5}

    def logp(self, ns, **params):
        return -(((ns - 0.965) / 0.004) ** 2) / 2


def written(content):
    Path("others.yaml").write_text(content if isinstance(content, str) else yaml.dump(content))
    return Path("others.yaml")


def test_a_joint_analysis_reports_the_others_and_resumes_with_them_alone(monkeypatch, command):
    monkeypatch.setattr(study, "spectrum_figures", lambda _: {})
    monkeypatch.setattr(chain_figures, "triangle_figure", lambda *_: Figure())
    channels = channels_of(NOISES)
    survey = SpectraSimulation(channels, r=0.05, mask=0.1, lmin=30, lmax=74).write("in", 3)
    result = analyze(survey, out="out", others=written(OTHERS), mcmc=SHORT, progress=False)
    found, rows = result["parameters"], np.genfromtxt("out/chains/run.1.txt", names=True)[90:]
    assert found["ns"]["mean"] == pytest.approx(0.965, abs=0.002) and "dm_beta_d" in found
    assert found["tilt"]["mean"] == pytest.approx(found["ns"]["mean"] - 1)
    assert rows["r"].max() < 0.06 and not list(Path().glob("elsewhere*"))
    expected = np.average(((rows["ns"] - 0.965) / 0.004) ** 2, weights=rows["weight"])
    assert result["joint"]["chi2"]["test_joint.Tilt"]["mean"] == pytest.approx(expected, rel=0.02)
    assert sorted(result["joint"]["cosmology"]) == ["ns", "r"]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "models of inflation" in page and "<td>test_joint.Tilt</td>" in page

    chain = Path("out/chains/run.1.txt").read_bytes()
    changed = written(OTHERS | {"prior": None}).rename("changed.yaml")
    for more, cause in (((), "it began with"), (("--with", changed), "whose model was another")):
        assert cause in command("analyze", survey, "--out", "out", *more, status=1).err
    moved = written(OTHERS).rename("moved.yaml")
    analyze(survey, out="out", others=moved, mcmc=SHORT | {"max_samples": 320}, progress=False)
    assert Path("out/chains/run.1.txt").read_bytes().startswith(chain)
    assert json.loads(Path("out/result.json").read_text())["chain"]["samples"] > 210

    # Another likelihood, or a derived parameter, can tell of r.
    longer = SHORT | {"max_samples": 320}
    blind = analyze(survey, out="out", others=moved, blind=True, mcmc=longer, progress=False)
    assert set(blind["parameters"]) == {name for name in found if name.startswith("dm_")} - {"dm_s"}
    assert set(blind["joint"]["chi2"].values()) == {None}
    assert "models of inflation" not in Path("out/report.html").read_text(encoding="utf-8")


def test_a_file_without_params_and_with_a_constant_likelihood(copy):
    shutil.rmtree("out/chains")
    others = written({"likelihood": {"one": None}, "theory": {"theories.Table": None}})
    assert again(others=others, mcmc=SHORT)["joint"]["chi2"]["one"]["mean"] == 0


def test_an_open_analysis_takes_no_blind_dataset(copy):
    record_event(Path("out"), BLINDED)
    second = {"class": LIKELIHOOD, "dataset": "out/dataset.yaml"}
    with pytest.raises(InputError, match="dataset of .*out, which is blind"):
        analyze("in/survey.yaml", out="open", others=written({"likelihood": {"second": second}}))
    record_event(Path("joint"), BLINDED)
    preparing.settle_others(Journal(Path("joint")), Others.read(Path("others.yaml")))
    with pytest.raises(InputError, match="which is blind. Unblind that first"):
        unblind("joint")


def test_a_warning_that_may_change_a_users_mind_shows_before_the_chain_ends(monkeypatch, capsys):
    urgent, other = Finding("table_gave_way", "It is slow."), Finding("own_model", "It can wait.")
    monkeypatch.setattr(sampling.cobaya, "run", lambda *_, **__: note(urgent, other))
    assert sampling.sample({"output": "run"}, progress=True) == [urgent, other]
    shown = capsys.readouterr().err
    assert "It is slow." in shown and "It can wait." not in shown


@pytest.mark.parametrize(
    ("theory", "expected"),
    [
        (None, {FAST: None}),
        ({"camb": {"extra_args": {"nt": None}}}, {FAST: {"extra_args": {"nt": None}}}),
        ({"camb": {"path": "global"}}, {"camb": {"path": "global"}}),
        ({"classy": None}, {"classy": None}),
        ({"theories.PowerLaws": None}, {FAST: None, "theories.PowerLaws": None}),
    ],
)
def test_fast_camb_stands_in_for_a_plain_camb_and_for_none(theory, expected):
    others = Others.read(written({"likelihood": {"one": None}, "theory": theory}))
    assert others.added_to({"likelihood": {LIKELIHOOD: {}}})["theory"] == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        ("likelihood: [a", "cannot be read"),
        ("", "others.yaml"),
        ("channels: []", "has no `likelihood`"),
        ("likelihood: [a, b]", "`likelihood` takes lines"),
        ({"likelihood": {LIKELIHOOD: {"dataset": "x"}}}, "sets dataset"),
        ("params: {r: 0}", "leaves no r"),
        ("params: {r: {value: 0.01}}", "leaves no r"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(content, cause):
    path = "others.yaml" if content is None else written(content)
    with pytest.raises(InputError, match=cause):
        analyze("survey.yaml", out="out", others=path)
    assert not Path("out").exists()


def test_a_tiny_parameter_is_shown_with_a_power_of_ten():
    assert with_error({"mean": 2.1087e-9, "std": 3.02e-11}) == "2.109e-9 ± 3.0e-11"


def test_the_power_laws_lie_on_their_slow_roll_lines():
    """n_s − 1 = 2η − 6ε and r = 16ε, with η = 2ε (p − 1)/p for V ∝ φ^p."""
    found = list(predictions(np.array([50, 60])).values())
    for p, (ns, r) in zip((2, 1, 2 / 3), found, strict=False):
        np.testing.assert_allclose(ns - 1, (4 * (p - 1) / p - 6) * r / 16)
    assert found[0][1][1] == pytest.approx(0.132, abs=1e-3)
