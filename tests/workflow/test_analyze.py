"""`analyze` on small cross-spectra. The guide's test takes it through maps."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from small_analysis import LOOSE, NAME, SHORT, again, contents
from support import editing

from cobaya_deltamap import InputError, analyze, load_dataset
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.files.datasets.checksum import checksum
from cobaya_deltamap.inference.model.resolve import resolve
from cobaya_deltamap.plugin.sampling.chains import Run
from cobaya_deltamap.preparation import pipeline
from cobaya_deltamap.preparation.spectra.survey import read_spectra_survey
from cobaya_deltamap.report import verdict
from cobaya_deltamap.workflow import inputs, preparing, sampling, study, writing
from cobaya_deltamap.workflow.journal import Journal

UNUSED = "`modes` is not used"


def interrupt(*_, **__):
    raise KeyboardInterrupt


def append(path, text):
    Path(path).write_text(Path(path).read_text(encoding="utf-8") + text, encoding="utf-8")


def test_the_result_is_the_chains_and_agrees_with_the_commands(finished, command):
    out = finished / "out"
    result, chain = (
        json.loads((out / "result.json").read_text()),
        np.loadtxt(out / "chains/run.1.txt"),
    )
    weights, r = chain[round(0.3 * len(chain)) :, [0, 2]].T
    assert result["status"] == "converged" and result["trusted"] and result["r"]["input"] == 0.05
    assert result["r"]["mean"] == pytest.approx(np.average(r, weights=weights), rel=1e-3)
    assert result["r"]["std"] == pytest.approx(np.cov(r, aweights=weights) ** 0.5, rel=0.01)
    limit = result["r"]["upper_limit_95"]
    assert np.average(r < limit, weights=weights) < 0.95 <= np.average(r <= limit, weights=weights)
    assert abs(result["r"]["mean"] - 0.05) < 3 * result["r"]["std"]
    best = json.loads(command("fit", out, "--json").out)
    assert (
        result["r"]["best_fit"] == best["r"] and result["check"]["parts"][0]["dof"] == best["dof"]
    )
    assert result["robustness"]["fits"][0]["r"] == pytest.approx(best["r"], rel=1e-3)
    codes = [each["code"] for each in result["warnings"]]
    rough = result["r"]["upper_limit_error"] > 0.03 * limit  # the goals are loose
    assert codes == ["unused_setting", *["limit_imprecise"] * rough, "stated_prior"]
    assert resolve(load_dataset(out)).cosmology.record().items() < (
        result["model"]["cosmology"].items()
    )


def test_the_chain_and_a_fit_agree_on_the_likelihood(finished, command):
    """At the chain's best row, whose −2 ln L is about its χ², and not far above the fit's."""
    chain = Run.open(finished / "out/chains/run")
    row, point = chain.best_row(), chain.best_point()
    best = json.loads(command("fit", finished / "out", "--json").out)
    values = [f"{name}={point[name]}" for name in best if name in point and name != "chi2"]
    held = json.loads(command("fit", finished / "out", "--json", "--fix", *values).out)
    of_prior = ((point["s"] - 1) / 0.02) ** 2
    assert held["minus_2_log_posterior"] == pytest.approx(row["chi2"] + of_prior, abs=0.02)
    assert 0 < held["minus_2_log_posterior"] - best["minus_2_log_posterior"] < 10
    assert row["chi2"] == pytest.approx(row["chi2_deltamap"], rel=0.2)


def test_a_browser_shows_the_report_and_a_name_as_text(finished, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    result = json.loads((finished / "out/result.json").read_text())
    # A page of its own looks into the report, which allows no script.
    (tmp_path / "probe.html").write_text(f"""<pre id="out"></pre>
        <iframe width="360" src="{(finished / "out/report.html").as_uri()}" onload="
        const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
        out.textContent = JSON.stringify({{
            headline: all('h1')[0].innerText, cells: all('td').map(cell => cell.textContent),
            widths: all('img').map(image => image.naturalWidth), italics: all('i').length,
            outside: all('script, link, [src]:not([src^=data])').length, text: page.body.innerText,
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth}})">
        </iframe>""")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/own"]
    command.append((tmp_path / "probe.html").as_uri())
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(html.unescape(dom.partition('"out">')[2].partition("</pre>")[0]))
    assert seen["headline"] == verdict.headline(result) and UNUSED.replace("`", "") in seen["text"]
    assert len(seen["widths"]) >= 3 and min(seen["widths"]) > 300
    assert NAME in seen["cells"] and seen["italics"] == seen["outside"] == seen["overflow"] == 0


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ([0.0048, 0.0115], "r = 0.0082 ± 0.0017"),
        ([None, 0.0115], "r < 0.011 (95%)"),
        ([None, None], "r is not constrained"),
    ],
)
def test_the_headline(ends, expected):
    r = {"mean": 0.00816, "std": 0.00171, "interval_95": ends, "upper_limit_95": 0.0112}
    assert verdict.headline({"r": r}) == expected


def test_a_finished_analysis_that_has_moved_repeats_nothing_and_keeps_its_warnings(
    copy, monkeypatch
):
    before = json.loads(Path("out/result.json").read_text())
    for module, name in [(preparing, "prepare"), (study, "Posterior"), (sampling, "cobaya")]:
        monkeypatch.setattr(module, name, None)
    Path("out/report.html").unlink()
    Path("out/chains/run.1.notes.txt").write_text("The user's own.")
    monkeypatch.setenv("HOME", os.getcwd())
    result = again("~/out")
    assert result["chain"]["chains"] == 1 and Path("out/chains/run.1.notes.txt").exists()
    assert result["r"] == before["r"] and result["band_powers"] == before["band_powers"]
    assert sum(UNUSED in each["message"] for each in result["warnings"]) == 1
    assert "is not used, because" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("path", "text", "options", "message"),
    [
        ("in/survey.yaml", "cosmology: {ns: 0.9}\n", {}, "survey.yaml is not the file"),
        ("in/cls_noise.fits", None, {}, "cls_noise.fits is gone"),
        ("out/dataset.yaml", "\n", {"lmin": 45}, "lmin was not given and is now 45"),
        ("out/dataset.yaml", "\n", {"systematics": ["angle_*"]}, "systematics was not given"),
        ("out/dataset.yaml", "\n", {"systematics": ["A_lens"], "blind": True}, "systematics was"),
        ("out/run.yaml", "params: {r: 0}\n", {}, "edited outside `sampler`"),
        ("out/.analysis/prepare.json", None, {}, "dataset.yaml already exists"),
        ("in/survey.yaml", "nonsense: 1\n", {"force": True}, "nonsense"),
    ],
)
def test_a_change_is_noticed_and_the_folder_is_left_as_it_was(copy, path, text, options, message):
    append(path, text) if text else Path(path).unlink()
    before = contents()
    with pytest.raises(InputError, match=message):
        again(**options)
    assert contents() == before


def test_a_dataset_that_the_report_would_misdescribe_is_refused(copy):
    shutil.rmtree("out/chains")
    with editing(Path("out/dataset.yaml")) as content:
        content["channels"].pop()
    with pytest.raises(InputError, match="other data than were prepared"):
        again()


def test_options_are_stored_as_the_datasets_model_until_they_are_dropped(
    copy, command, monkeypatch
):
    def analyzed(**options):
        """The fit of the analysis, which `fit` must repeat without any option."""
        shutil.rmtree("out/chains")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(preparing, "prepare", None)
            patch.setattr(sampling.cobaya, "run", interrupt)
            analyze("in/survey.yaml", out="out", progress=False, **options)
        found = json.loads(command("fit", "out", "--json").out)
        check = Journal(Path("out")).read("check")["found"]["check"]
        assert found.items() > check["best_fit"].items()
        return found

    before, usual = checksum("out"), analyzed()
    line = "analyze", "in/survey.yaml", "--out", "out", "--max-samples", 100
    line += "--foregrounds", "{synchrotron: power_law, dust: power_law}"
    shutil.rmtree("out/chains")
    command(*line, "--free", "gain_150GHz", "--cosmology", "s=0.5", "--ignore-check", status=3)
    found = json.loads(command("fit", "out", "--json").out)
    assert found["s"] == 0.5 and found["gain_150GHz"] != 1 and "T_d" not in found
    assert found["r"] == json.loads(Path("out/result.json").read_text())["r"]["best_fit"]
    assert analyzed(priors={"T_d": 22}).keys() == usual.keys()
    assert analyzed() == usual and checksum("out") == before


def test_an_edit_under_an_option_is_kept_when_that_is_dropped_and_the_option_is_not(copy):
    def settled(**changes):
        preparing.settle_model(Journal(Path("out")), changes)
        return resolve(load_dataset("out"))

    shutil.rmtree("out/chains")
    usual, options = settled(), {"systematics": ["A_lens", "gain_150GHz"], "prior_slope": -3}
    settled(**options)
    with editing(Path("out/dataset.yaml")) as content:
        content["priors"]["beta_d"] = 1.55
        content["Options"] = {k.title(): v for k, v in content.pop("options").items()}
    assert "gain_150GHz" in [p.name for p in settled(**options).parameters]
    expected = resolve(load_dataset("out"), usual, priors={"beta_d": 1.55})
    assert settled().record() == expected.record()


@pytest.mark.parametrize("name", ["", "survey.yaml"])
def test_the_files_are_those_that_the_survey_would_now_read(finished, tmp_path, name):
    """A survey can be a folder. Its sibling's files count, and the new target of a link."""
    for folder in ("a", "b"):
        shutil.copytree(finished / "in", tmp_path / folder)
    survey, other, link = tmp_path / "a" / name, tmp_path / "b" / name, tmp_path / "a/cls_fid.fits"
    link.unlink()
    link.symlink_to(finished / "in" / link.name)
    recorded = inputs.fingerprints(survey, read_spectra_survey(survey, ()).inputs)
    assert inputs.changed_file(other, recorded) is None
    shutil.copy(tmp_path / "b/cls_noise.fits", tmp_path / "b" / link.name)
    assert inputs.changed_file(other, recorded) == tmp_path / "b" / link.name
    link.unlink()
    link.symlink_to(tmp_path / "b" / link.name)
    assert inputs.changed_file(survey, recorded) == link


def test_a_second_analysis_is_kept_out_and_a_failed_first_leaves_nothing(copy):
    with Journal(Path("out")).locked(), pytest.raises(InputError, match="Another analysis"):
        again()
    with pytest.raises(InputError, match="Did you mean"):
        again("new/out", channels=["150Ghz"])
    assert not Path("new").exists()


def test_it_resumes_after_an_interruption_at_each_stage(copy, monkeypatch):
    stops = [(pipeline, "save_dataset"), (preparing, "fingerprints"), (study, "check_summary")]
    stops += [(sampling.cobaya, "run"), (study, "robustness_summary"), (writing, "render")]
    for module, name in stops:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(module, name, interrupt)
            again("new", SHORT)
        assert not [*Path("new").glob("re*"), *Path("new").glob(".[pr]*")]
    result = again("new", SHORT)
    assert result["status"] == "not_converged" and not result["trusted"]
    assert "not converged" in result["warnings"][0]["message"]
    assert "Do not quote" in Path("new/report.html").read_text(encoding="utf-8")
    assert any(UNUSED in each["message"] for each in result["warnings"])

    # What a process leaves if it is killed while Cobaya writes.
    rows = Path("new/chains/run.1.txt").read_text()
    append("new/chains/run.1.txt", "  1  23.4")
    for kind in ("checkpoint", "covmat", "updated.yaml"):
        Path(f"new/chains/run.{kind}").write_text("")
    assert again("new")["status"] == "converged"
    assert Path("new/chains/run.1.txt").read_text().startswith(rows)


def test_a_failed_check_stops_the_chain_unless_it_is_ignored(copy, command):
    import sacc

    data = sacc.Sacc.load_fits("in/cls_coadd.fits")
    data.add_covariance(0.2 * data.covariance.dense, overwrite=True)
    data.save_fits("in/cls_coadd.fits", overwrite=True)
    line = "analyze", "in/survey.yaml", "--out", "out"
    assert "No result" in command(*line, "--force", status=3).out
    result, page = (
        json.loads(Path("out/result.json").read_text()),
        Path("out/report.html").read_bytes(),
    )
    assert result["status"] == "stopped" and result["r"] is result["check"]["best_fit"] is None
    assert result["warnings"][0]["level"] == "serious" and b"per degree of freedom" in page
    assert not re.search(rb"\br [=&]", page) and not list(Path("out/chains").iterdir())

    # With no chain to lose, other options need no --force.
    more = "--ignore-check", "--max-samples", 100, "--lmin", 45, "--free", "gain_150GHz"
    said = command(*line, *more, status=3).out
    assert "Do not quote this result: the data failed the check" in said
    assert "gain_150GHz" in json.loads(Path("out/result.json").read_text())["parameters"]


def test_the_progress_of_a_resumed_chain_starts_at_its_samples(copy, capsys):
    rows = len(np.loadtxt("out/chains/run.1.txt"))
    sampling.sample(sampling.run_info(Path("out"), LOOSE), progress=True)
    assert re.findall(r"(\d+) samples in", capsys.readouterr().err)[0] == str(rows)


def test_a_sampler_that_cannot_resume_the_chain_is_explained(copy):
    before = Path("out/chains/run.1.txt").read_bytes()
    with pytest.raises(InputError, match="other options of the sampler.*Undo the change"):
        again(mcmc=LOOSE | {"seed": 1})
    assert Path("out/chains/run.1.txt").read_bytes() == before
    assert again()["status"] == "converged"


def test_under_mpi_each_rank_runs_a_chain(copy):
    pytest.importorskip("mpi4py")
    if not (mpirun := Path(sys.executable).with_name("mpirun")).exists():
        pytest.skip("mpirun is not installed; the dev extra brings it")
    shutil.rmtree("out/chains")
    line = ["analyze", "in/survey.yaml", "--out", "out", "--max-samples", "100"]
    done = subprocess.run(
        [mpirun, "-n", "2", mpirun.with_name("cobaya-deltamap"), *line],
        capture_output=True,
        encoding="utf-8",
        timeout=200,
    )
    assert done.returncode == 3 and done.stdout.count("The report is") == 1, done.stderr
    assert json.loads(Path("out/result.json").read_text())["chain"]["chains"] == 2
    with pytest.raises(InputError, match="Resume it under `mpirun -n 2`"):
        again()


def test_an_edited_prior_reaches_the_chain_and_the_fits(copy):
    content = yaml.safe_load(Path("out/dataset.yaml").read_text(encoding="utf-8"))
    content["priors"]["beta_d"] = 1.55
    Path("out/dataset.yaml").write_text(yaml.safe_dump(content), encoding="utf-8")
    with pytest.raises(InputError, match="dataset.yaml has changed.*Move out/chains away"):
        again()
    shutil.move("out/chains", "earlier")
    result = again(mcmc=SHORT)
    assert result["check"]["best_fit"]["beta_d"] == 1.55 and "beta_d" not in result["parameters"]
    assert "beta_d" not in Path("out/chains/run.1.txt").read_text()


def test_a_fault_that_biases_r_travels_with_the_dataset_and_is_shown_once(
    copy, monkeypatch, command
):
    fault = Finding("shared_split_noise", "Something passes for tensors.", "Mend it.", "150GHz")
    monkeypatch.setattr(pipeline, "report_path", lambda *_: note(fault, fault))
    line = "analyze", "in/survey.yaml", "--out", "out", "--max-samples", 100
    for said in (command(*line, "--force", status=3), command(*line, status=3)):
        assert said.err.count(f"serious warning: {fault}") == said.err.count(UNUSED) == 1
        assert "Do not quote this result: the inputs have a fault" in said.out
    assert fault in load_dataset("out").findings
    assert json.loads(Path("out/result.json").read_text())["warnings"][0] == {
        "stage": "prepare",
        "level": "serious",
        "code": "shared_split_noise",
        "subject": "150GHz",
        "message": "Something passes for tensors. Mend it.",
        "remedy": "Mend it.",
    }
    assert str(fault) in command("plot", "out/chains/run", "--params", "r", status=3).err


def test_a_new_preparation_leaves_no_old_report(copy, command):
    command("prepare", "in/survey.yaml", "--out", "out", "--force", "--lmin", 5000, status=1)
    assert len(list(Path("out").glob("re*"))) == 2
    command("prepare", "in/survey.yaml", "--out", "out", "--force", "--lmin", 45)
    assert not list(Path("out").glob("re*")) and Path("out/chains/run.1.txt").exists()
    Path("own").mkdir()
    Path("own/report.html").write_text("The user's own.")
    command("prepare", "in/survey.yaml", "--out", "own")
    assert Path("own/report.html").exists()


def zeroed(lines):
    """As a crash leaves a file: of the same size, with a block of zeros."""
    return [*lines[:40], lines[40][:-30], bytes(len(b"".join(lines[41:60])) + 30), *lines[60:]]


@pytest.mark.parametrize(
    ("spoil", "kept", "said"),
    [
        (zeroed, 40, "is damaged on line 41"),
        (lambda lines: lines[:21], 21, "has lost rows"),
        (lambda lines: [], 0, "The chain began again"),
    ],
)
def test_a_chain_that_has_lost_rows_goes_on_and_says_so(copy, spoil, kept, said):
    path = Path("out/chains/run.1.txt")
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(damaged := b"".join(spoil(lines)))
    result = again()
    (told,) = [each["message"] for each in result["warnings"] if each["code"] == "chain_mended"]
    assert said in told and result["trusted"] and len(np.loadtxt(path)) > 150
    assert path.read_bytes().startswith(b"".join(lines[:kept]))
    copies = [each.read_bytes() for each in path.parent.glob("*.damaged")]
    assert copies == [damaged] * (spoil is zeroed)


def test_a_dataset_of_other_numerics_is_prepared_again(copy, monkeypatch):
    journal = Journal(Path("out"))
    journal.write("prepare", **journal.read("prepare") | {"numerics": None})
    with pytest.raises(InputError, match="from another release.*Move out/chains away"):
        again()
    shutil.rmtree("out/chains")
    monkeypatch.setattr(preparing, "prepare", interrupt)
    with pytest.raises(KeyboardInterrupt):
        again()


def test_a_chain_that_another_model_overwrote_is_explained(copy):
    record = Path("out/chains/run.updated.yaml")
    record.write_text(record.read_text().replace("prior_slope: -2.0", "prior_slope: -3.0"))
    with pytest.raises(InputError, match="it is of another model.*Move its folder away"):
        again(mcmc=LOOSE | {"max_samples": 5001})
