"""`analyze --blind`, and the other commands on its folder."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from small_analysis import LOOSE, again, contents

from cobaya_deltamap import InputError, analyze, save_dataset, unblind
from cobaya_deltamap.analysis.checks.robustness import RobustnessCheck, Variation
from cobaya_deltamap.base.findings import Finding, note
from cobaya_deltamap.base.severities import SEVERITIES
from cobaya_deltamap.cli.main import build_parser
from cobaya_deltamap.files.blinding import BLINDED, BLINDING_FILE, is_blind, record_event
from cobaya_deltamap.preparation import pipeline
from cobaya_deltamap.report import verdict
from cobaya_deltamap.results.blinding import (
    OPEN_CODES,
    blind_finding,
    blind_result,
    without_numbers,
)
from cobaya_deltamap.workflow import preparing, sampling, study

NOT_HIDDEN = {"run.1.txt", "run.covmat", "dataset.yaml", "spectra.npz"}


def secrets(result):
    """The numbers of an open result that tell of r or of the CMB's B modes."""
    r, fits = result["r"], result["robustness"]["fits"]
    found = [r[key] for key in ("mean", "std", "best_fit", "upper_limit_95", "upper_limit_error")]
    found += [*r["interval_68"], *r["interval_95"], result["check"]["best_fit"]["r"]]
    found += [fit.get(key) for fit in fits for key in ("r", "sigma", "shift", "by_chance")]
    bands = [band for band in result["band_powers"] if band["field"] == "BB"]
    found += [band[key] for band in bands for key in ("C_ell", "error", "D_ell", "D_error")]
    return np.array(list(filter(None, found)))


def leaks(text, values):
    """The numbers of three digits or more in `text` that are one of `values`, as rounded."""
    text = re.sub(r"base64,[^\"]*|\"eJ[^\"]*", "", text)
    found = []
    for digits, power in re.findall(r"(\d*\.\d+)(e[-+]?\d+)?", text):
        unit = 10.0 ** -len(digits.partition(".")[2]) * float(f"1{power}")
        distance = np.abs(np.abs(values) - float(digits + power)).min()
        if len(digits.replace(".", "").lstrip("0")) > 2 and distance <= 0.51 * unit:
            found.append(digits + power)
    return found


def test_nothing_shows_r_until_one_recorded_step_that_repeats_no_work(copy, command, monkeypatch):
    line = "analyze", "in/survey.yaml", "--out", "new", "--max-samples", 300
    said = [command(*line, "--blind", status=3), command(*line, status=3)]
    said += [command("check", "new"), command("robustness", "new/dataset.yaml")]
    terminal = "".join(each.out + each.err for each in said)
    assert all("r is hidden" in each.out for each in said[:2]) and "limit on r" not in terminal
    files = {k: v.decode() for k, v in contents("new").items() if k.name not in NOT_HIDDEN}
    blind = json.loads(files[Path("new/result.json")])
    assert blind["blind"] and blind["r"] is None and not {"r", "s"} & {*blind["parameters"]}
    assert "beta_d" in blind["parameters"] and blind["check"]["parts"][0]["p_value"] > 0
    assert all(fit["passes"] and fit["tension"] is None for fit in blind["robustness"]["fits"][1:])
    log = files[Path("new/chains/run.log")]
    assert "limit on r: #" in log and not re.search(r"\d\.\d", log)

    chain = contents("new/chains")
    for module, name in [(preparing, "prepare"), (study, "Posterior"), (sampling, "cobaya")]:
        monkeypatch.setattr(module, name, None)
    Path("in").rename("gone")
    opened = command("unblind", "new", status=3).out
    result, page = (Path("new", name).read_text("utf-8") for name in ("result.json", "report.html"))
    hidden = secrets(json.loads(result))
    assert len(leaks(result, hidden)) >= len(hidden) > 30 and len(leaks(page, hidden)) > 8
    shown = {path: leaks(text, hidden) for path, text in (files | {"terminal": terminal}).items()}
    assert not any(shown.values()), shown
    events = json.loads(result)["blinding"]
    assert [each["action"] for each in events] == ["blinded", "unblinded"]
    assert all(f"Unblinded on {events[1]['time']}" in text for text in (opened, page))
    assert contents("new/chains") == chain and "changed since" not in page
    assert "was unblinded on" in command("unblind", "new", status=1).err


def test_a_command_that_is_not_known_to_hide_r_is_refused(copy, command):
    again(blind=True)
    Path("link.yaml").symlink_to("out/dataset.yaml")
    command("prepare", "in/survey.yaml", "--out", "other")
    before = contents(".")
    for line in (
        ("fit", "out", "--json"),
        ("fit", "link.yaml"),
        ("forecast", "out"),
        ("spectrum", "out/dataset.yaml", "--out", "bands"),
        ("clean", "out", "--out", "maps"),
        ("plot", "out/chains/run"),
        ("plot", "out/chains/run.1.txt"),
        ("check", "out", "--chain", "out/chains/run"),
        ("fit", "other", "--chain", "out/chains/run"),
    ):
        said = command(*line, status=1)
        assert "is blind" in said.err and "cobaya-deltamap unblind" in said.err and not said.out
    assert contents(".") == before
    Path("out/chains").rename("moved")
    Path("out").rename("deep")
    Path("moved").rename("deep/earlier")
    assert "is blind" in command("plot", "deep/earlier/run", status=1).err


def test_every_command_names_its_data_where_the_guard_looks():
    (commands,) = (each.choices for each in build_parser()._actions if each.choices)
    for name, parser in commands.items():
        given = {each.dest for each in parser._actions if not each.option_strings}
        own = {"analyze": "survey", "prepare": "survey", "unblind": "out"}.get(name)
        assert given <= {"dataset", "roots", own}, name


def test_a_folder_stays_blind_through_a_new_start_and_says_what_had_been_seen(
    copy, command, monkeypatch
):
    hidden = secrets(json.loads(Path("out/result.json").read_text()))
    assert leaks(Path("out/.analysis/check.json").read_text(), hidden)
    assert again(blind=True)["blinding"][0]["was_open"]
    for path, content in contents().items():
        assert path.name in NOT_HIDDEN or not leaks(content.decode(), hidden), path

    fault = Finding("of_a_later_release", "At 40GHz, r = 1.5e-3.")
    monkeypatch.setattr(pipeline, "report_path", lambda *_: note(fault))
    said = command("prepare", "in/survey.yaml", "--out", "out", "--force", status=3).err
    said += command("check", "out", status=3).err
    assert said.count("At 40GHz, r = #.") == 2 and "1.5" not in said
    assert unblind("out") is None and not is_blind(Path("out"))
    record_event(Path("out"), BLINDED)
    result = again(force=True, mcmc=LOOSE | {"max_samples": 100})
    assert result["r"] is None and result["warnings"][0]["message"] == "At 40GHz, r = #."


def test_another_with_file_after_unblinding_is_a_change(copy):
    again(blind=True)
    result = unblind("out")
    assert "changed since" not in verdict.blinding(result)
    assert "changed since" in verdict.blinding(result | {"others_checksum": "of a file"})


def test_a_shift_of_r_shows_neither_its_sign_nor_its_size():
    """A fall is cut off at r = 0, so one of 2σ would show that r is above that."""
    settled = SimpleNamespace(converged=True)
    fall = Variation("without 40GHz", settled, 1.0, shift=-2.3, tension=-2.3)
    (found,) = RobustnessCheck(fall, [fall], [], []).findings
    assert blind_finding(found).message.startswith("r moves without 40GHz, by # times")


def test_the_null_test_gives_p_values_alone(noisy, tmp_path, command):
    save_dataset(noisy, tmp_path)
    record_event(tmp_path, BLINDED)
    line = "null-test", tmp_path, "--cmb", "100GHz", "140GHz", "--json", "--channels"
    said = json.loads(command(*line, "40GHz", "60GHz", "230GHz", "340GHz", "400GHz").out)
    ((difference,),) = said.values()
    assert 0 < difference.pop("p_value") < 1 and difference == {
        "first": "100GHz",
        "second": "140GHz",
    }


def test_an_error_of_the_chain_names_no_point(tmp_path, monkeypatch):
    def stuck(*_, **__):
        raise sampling.LoggedError("mcmc", "Stuck at {'r': 0.0123, 'beta_d': 1.5}")

    monkeypatch.setattr(sampling.cobaya, "run", stuck)
    with pytest.raises(InputError, match="Stuck at {'r': #, 'beta_d': #}"):
        sampling.sample({"output": str(tmp_path / "run")}, progress=False, blind=True)


def test_a_damaged_record_leaves_it_blind_and_a_failed_first_run_leaves_nothing(tmp_path):
    for text in ("", "[]", "{}", "[1]", '[{"action": "unblinded"}]'):
        (tmp_path / BLINDING_FILE).write_text(text)
        assert is_blind(tmp_path)
    with pytest.raises(InputError, match="nowhere.yaml"):
        analyze(tmp_path / "nowhere.yaml", out=tmp_path / "new", blind=True, progress=False)
    assert not (tmp_path / "new").exists()


def test_what_is_not_named_is_hidden():
    result = {"new": 0.01, "check": {"new": 0.01, "parts": [{"dof": 3, "new": 0.01}]}}
    assert "0.01" not in repr(kept := blind_result(result, ())) and "3" in repr(kept)
    assert SEVERITIES.keys() >= OPEN_CODES
    text = "r=0, r = -1.2e-03, 1e-5, .5, 3.1σ, 0.2uK, r:0.01, (1,234) at 40GHz of r002"
    assert without_numbers(text) == "r=#, r = #, #, #, #σ, #uK, r:#, (#) at 40GHz of r002"
