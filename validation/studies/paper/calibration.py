"""Beyond the paper: the bias of each determinant, and instrument systematics."""

from validation.harness.analyses import Estimate
from validation.harness.report import spread, table
from validation.harness.study import Results, Study, pysm

SYSTEMATICS = {"gain_140GHz": 1.001, "angle_140GHz": 0.03, "shift_230GHz": 0.02}


def marginal(study: Study) -> Results:
    """The default likelihood."""
    return study.run("marginal", pysm("litebird", 0.01), 400, Estimate())


def determinants(study: Study) -> dict[str, str]:
    simulation = pysm("litebird", 0.01)
    runs = {
        "the paper's iteration": study.run("iteration", simulation, 400, Estimate("iterative")),
        "`marginal`": marginal(study),
    }
    for name in ("profile", "cleaned"):
        runs[f"`{name}`"] = study.run(name, simulation, 200, Estimate(), determinant=name)
    rows = [
        [label, x["r"].size, spread(x["r"]), spread(x["s"], 1), spread(x["T_d"], 1, 1)]
        for label, x in runs.items()
    ]
    return {"determinants": table(("Determinant", "Fits", "10³ r", "s", "T_d / K"), rows)}


def reference_r(study: Study) -> dict[str, str]:
    simulation = pysm("litebird", 0.01)
    moved = study.run("reference_15_0.01", simulation, 200, Estimate(), reference_r=0.01)["r_free"]
    default = marginal(study)["r_free"]
    return {"reference_r": spread(moved - default[: moved.size], 1 / default.std(), 3)}


def systematics(study: Study) -> dict[str, str]:
    rows = []
    for name, value in SYSTEMATICS.items():
        simulation = pysm("quickstart", 0.001, systematics={name: value})
        ignored = study.run(f"{name}_ignored", simulation, 200, Estimate())
        fitted = study.run(f"{name}_fitted", simulation, 200, Estimate(), systematics=[name])
        cells = [spread(x["r_free"]) for x in (ignored, fitted)]
        rows.append([f"`{name}` = {value}", *cells, spread(fitted[name], 1, 5)])
    return {"systematics": table(("Error", "Ignored: 10³ r", "Free: 10³ r", "Fitted value"), rows)}


SECTIONS = (determinants, reference_r, systematics)
