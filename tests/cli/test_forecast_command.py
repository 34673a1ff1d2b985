"""`forecast` for instruments: which analysis it takes, and its table and figure."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from cobaya_deltamap import Simulation, Sky, forecast
from cobaya_deltamap.cli.main import build_parser
from cobaya_deltamap.cli.proposal import proposals
from cobaya_deltamap.files.maps.healpix import write_qu

OWN = ("--frequencies", 40, 100, 150, 340, "--noise", 20, 5, 5, 20)
pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize(
    ("words", "analysis"),
    [
        (["--preset", "litebird"], "`analyze`, on maps of Nside 128"),
        ([*OWN, "--lmax", 100], "`analyze`, on maps of Nside 64"),
        ([*OWN, "--foreground-maps", *["sky.fits"] * 4], "`analyze`, on maps of Nside 16"),
        (["--instrument", "own.yaml"], "`analyze`"),
        (["--preset", "case_a", "--survey"], "`analyze`"),
        ([], "paper"),
        (["--instrument", "own.yaml", "--nside", 4], "paper"),
        (["--preset", "noise_3"], "paper"),
        (["--preset", "litebird", "--model", "paper"], "paper"),
        ([*OWN, "--space", "harmonic"], "paper"),
        (OWN[:5], "paper"),
    ],
)
def test_the_analysis_suits_the_instrument(words, analysis, tmp_path, monkeypatch):
    monkeypatch.setattr("cobaya_deltamap.cli.proposal.build_simulation", lambda *_, **__: None)
    write_qu(tmp_path / "sky.fits", np.zeros((2, 12 * 16**2)), "G")
    (tmp_path / "own.yaml").write_text("channels: [{frequency: 100, noise: 5}]")
    (found,) = proposals(build_parser().parse_args(["forecast", *map(str, words)]), {"r": 0})
    assert analysis in found.analysis


def test_a_survey_has_its_error_and_bias_at_the_models_cosmology(command):
    words = "--nside", 16, "--lmax", 4, "--very-variable", "--json", "--cosmology", "tau=0.0544"
    found = command("forecast", *OWN, *words, "--r", 0.01, "--params", "A_lens=0.4")
    result = json.loads(found.out)
    assert result["params"]["r"] == pytest.approx(0.01 + result["bias_r"])
    assert result["params"]["A_lens"] == 0.4
    assert abs(result["bias_r"]) < result["sigma_r"] < 0.05
    assert result["analysis"] in found.err and "up to ℓ = 4" in result["analysis"]


def test_an_error_of_the_instrument_biases_r_unless_it_is_freed(command):
    words = "forecast", "--json", "--params", "gain_140GHz=1.001"
    held, free = (json.loads(command(*words, *m).out) for m in ([], ["--free", "gain_140GHz"]))
    expected = forecast(Simulation(r=0, systematics={"gain_140GHz": 1.001}))
    assert held["bias_r"] == pytest.approx(expected.bias_r, rel=0.01)
    assert abs(free["bias_r"]) < 0.1 * held["bias_r"]
    assert "gain_140GHz is outside its usual" in command(*words[:-1], "gain_140GHz=1.6").err


def test_several_instruments_give_one_table_and_one_figure(command, tmp_path):
    (tmp_path / "$x_.yaml").write_text(
        "nside: 2\nchannels:\n"
        + "".join(f"- {{frequency: {nu}, noise: 0}}\n" for nu in (40, 60, 140, 230, 280, 340))
    )
    words = "--preset", "case_b", "--instrument", "$x_.yaml", "--nside", 2, "--scatter", 2
    text = command("forecast", *words, "--plot", "left.svg").out
    expected = forecast(Simulation("case_b", nside=2, r=0, sky=Sky(scatter=2)))
    header, first, second = (line.split() for line in text.splitlines()[-4:-1])
    assert header[:3] == ["instrument", "sigma(r)", "bias"] and second[0] == "$x_.yaml"
    assert first[:3] == ["case_b", f"{expected.sigma_r:.3g}", f"{expected.bias_r:+.2g}"]
    assert "residual foregrounds" in (tmp_path / "left.svg").read_text(encoding="utf-8")
    listed = json.loads(command("forecast", *words, "--json").out)["instruments"]
    assert listed["case_b"]["bias_r"] == pytest.approx(expected.bias_r)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--plot", "x.doc"], "image format"),
        (["DATA", "--plot", "x.png"], "simulated sky"),
        (["DATA", "--very-variable"], "not both"),
        (["--noise", 1], "--frequencies"),
        ([*OWN, "--lmax", 64, "--foreground-maps", *["sky.fits"] * 4], "reliable up to ℓ = 32"),
        (
            ["--preset", "case_a", "case_b", "--nside", 2, "--foreground-maps", *["sky.fits"] * 6],
            "one set of bands",
        ),
    ],
)
def test_mistakes(words, message, command, tmp_path):
    write_qu(tmp_path / "sky.fits", np.zeros((2, 12 * 16**2)), "G")
    assert message in command("forecast", *words, status=1).err


def test_a_channel_that_is_left_out_does_not_limit_the_others(command, tmp_path):
    def forecast(*more, frequencies=(40, 100, 150, 340), beams=(30,) * 4):
        words = "--frequencies", *frequencies, "--beams", *beams, "--noise", *[5] * len(beams)
        return command("forecast", *words, "--nside", 32, "--exact-lmax", 4, *more)

    names, plot = ("40GHz", "100GHz", "150GHz", "340GHz"), ("--plot", tmp_path / "left.png")
    wide = {"frequencies": (20, 40, 100, 150, 340), "beams": (400, *[30] * 4)}
    chosen, listed = forecast("--channels", *names, *plot, **wide).out, forecast().out
    # The fitted sigma_beta_s is zero, and its digits are those of the minimizer's last step.
    tiny = r"(?<=sigma_beta_s = )[\d.]+e-\d+"
    chosen, listed = (re.sub(tiny, "0", each) for each in (chosen, listed))
    assert chosen.startswith(listed) and "to 64" in listed
    assert "--force" in command("forecast", *plot, status=1).err


def test_an_ensembles_sky_has_the_cosmology_of_its_named_model(command):
    words = "--survey", *OWN, "--nside", 8, "--lmax", 5, "--model", "paper", "--realizations", 8
    command("simulate", *words, "--jobs", 1, "--out", "fits")
    rows = map(json.loads, Path("fits/fits.jsonl").read_text().splitlines()[1:])
    assert np.mean([row["s"] for row in rows]) > 0.8  # Planck 2018's sky gives 0.6
