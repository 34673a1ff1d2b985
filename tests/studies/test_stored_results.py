"""The results in validation/results, against the code that claims to have made them."""

import json
from pathlib import Path

import pytest

from cobaya_deltamap import Posterior, Simulation, fit
from cobaya_deltamap.analysis.coordinates import deviance
from cobaya_deltamap.base.version import NUMERICS
from validation import pins
from validation.__main__ import filled
from validation.harness.study import NotMeasured, Study, pysm


@pytest.mark.parametrize("kind", pins.POSTERIORS)
def test_the_numerics_change_only_with_their_number(kind):
    stored = json.loads(pins.STORE.read_text())
    assert stored["numerics"] == NUMERICS, "NUMERICS was raised. Run `python -m validation.pins`."
    remedy = (
        f"A seed gives another sky, or {kind} another likelihood. If that is meant, raise NUMERICS "
        "in base/version.py, run `python -m validation.pins`, and see docs/development.md."
    )
    row, posterior = stored["fits"][kind], pins.POSTERIORS[kind]()
    assert posterior.start.keys() <= row.keys(), remedy
    best = {name: row[name] for name in posterior.start}
    found = posterior.chi2(best), deviance(posterior)(best)
    assert found == pytest.approx((row["chi2"], row["minus_2_log_posterior"]), abs=1e-3), remedy


def test_the_papers_preparation_still_gives_its_stored_fit(shared):
    row = json.loads(Path(__file__).with_name("paper_fit.json").read_text())  # from release 0.2
    dataset = pysm("litebird", 0.001).realize((0, row["realization"]))
    posterior = Posterior(dataset, foreground_prior="modulated")
    best = {name: row[name] for name in posterior.start}
    remedy = "The paper's method must keep its numbers in every release. Undo what changed them."
    assert posterior.chi2(best) == pytest.approx(row["chi2"], abs=1e-3), remedy
    found = fit(posterior, start=best).params["r"]
    assert found == pytest.approx(row["r"], abs=0.01 * row["fisher"]), remedy


def test_a_page_takes_nothing_from_other_numerics(tmp_path):
    rows = [{"realization": index, "converged": False} for index in range(4)]
    lines = map(json.dumps, [{"numerics": NUMERICS - 1, "ensemble": "any"}, *rows])
    (tmp_path / "old.jsonl").write_text("".join(f"{line}\n" for line in lines))
    ensemble = "old", Simulation(nside=2, mask=0.75), 4, lambda _: {"converged": True}
    with pytest.raises(NotMeasured):
        Study(tmp_path, tmp_path, stored=True).run(*ensemble)
    for stored in (False, True):
        assert Study(tmp_path, tmp_path, stored, jobs=1).run(*ensemble)["converged"].all()
    page = filled("# A\n\n{a}\n\n## B\n\nIt is {b}.\n", {"a": "1"})
    assert (
        page.startswith("# A\n\n1\n\n## B\n\nThis study has not been run") and "It is" not in page
    )
