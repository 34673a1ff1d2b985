"""What a joint chain adds to a result: the cosmology, and how well each likelihood is fitted."""

from cobaya_deltamap.base.columns import Rows
from cobaya_deltamap.plugin.sampling.chains import Run

from . import Summary


def joint_summary(chain: Run, means: dict[str, float]) -> Summary:
    """`means` has that of each column that varies. The `cosmology` lists its sampled parameters."""
    info, best = chain.info, chain.best_row()
    taken = {name for block in info["theory"].values() for name in block.get("input_params") or ()}
    nuisance = {k for block in info["likelihood"].values() for k in block.get("input_params") or ()}
    sampled = [name for name, block in info["params"].items() if "prior" in block]
    cosmology = [name for name in sampled if name in taken or name not in nuisance]
    return {
        "theory": list(info["theory"]),
        "cosmology": cosmology,
        "chi2": {
            name: {"mean": means.get(key, best[key]), "best_sample": best[key]}
            for name in info["likelihood"]
            for key in [f"chi2__{name}"]
        },
    }


def chi2_table(joint: Summary) -> Rows:
    rows: list[list[object]] = [["likelihood", "mean χ²", "at the best sample"]]
    for name, each in joint["chi2"].items():
        rows.append([name, f"{each['mean']:.1f}", f"{each['best_sample']:.1f}"])
    return rows
