"""The result of an analysis, gathered from its stages."""

import platform
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

from cobaya_deltamap.base.findings import Finding, collecting, from_entries, note, trusted
from cobaya_deltamap.base.version import __version__
from cobaya_deltamap.files.blinding import blinding_record, is_blind
from cobaya_deltamap.files.datasets.run_file import CHAIN_ROOT
from cobaya_deltamap.files.output import plain_data
from cobaya_deltamap.plots.simulations import simulations_figure
from cobaya_deltamap.plugin.likelihood.parameter_info import CHI2, run_name
from cobaya_deltamap.plugin.sampling.chains import Run, quiet_getdist
from cobaya_deltamap.preparation.found_sources import describe_sources
from cobaya_deltamap.report.pictures import from_figure
from cobaya_deltamap.results import Summary
from cobaya_deltamap.results.blinding import OPEN_FIGURES, blind_finding, blind_result
from cobaya_deltamap.results.chain import chain_summary
from cobaya_deltamap.results.joint import joint_summary
from cobaya_deltamap.results.multipoles import multipole_summary
from cobaya_deltamap.results.simulations import simulation_findings, simulations_summary

from .chain_figures import chain_figures
from .gathering import gathered
from .simulations import recorded_simulations
from .study import Study
from .writing import write_result

_LIBRARIES = ("cobaya", "camb", "getdist", "numpy", "scipy", "healpy", "ducc0")
_NO_PARAMETERS = ("chi2", "minuslogprior")
_CITATION = {
    "text": "Ichiki, Kanai, Katayama & Komatsu, arXiv:1811.03886",
    "url": "https://arxiv.org/abs/1811.03886",
}
_UNCONVERGED = Finding(
    "chain_not_converged",
    "The chain has not converged, so every number from it may be off by more than its error "
    "suggests.",
    "To continue it, run the analysis again with a higher --max-samples, or with none.",
)


def write_outcome(study: Study, sampled: bool) -> tuple[Summary, list[Finding]]:
    """Write the report and result.json, and return the latter with its findings.

    Unless `sampled`, they have no r. In a blind folder they have only what may be shown there.
    """
    journal, checked = study.journal, study.result("check")["found"]
    prepared, check = journal.read("prepare"), checked["check"]
    blind, shown = is_blind(journal.folder), checked["open_parameters"]
    maps, splits = (study.result(stage)["found"] for stage in ("maps", "splits"))
    figures: Summary = maps["figures"] | splits["figures"]
    result: Summary = {"status": "stopped", "trusted": False, "blind": blind, "r": None}
    result |= {
        "warnings": [],
        "parameters": {},
        "profile": None,
        "chain": None,
        "band_powers": [],
        "robustness": None,
        "joint": None,
        "simulations": None,
    }
    of_chain: list[Finding] | None = None
    if sampled:
        spectrum, profile = (study.result(stage)["found"] for stage in ("spectrum", "profile"))
        with quiet_getdist(), collecting() as of_chain:
            chain = Run.open(str(journal.folder / CHAIN_ROOT))
            samples, prefix = chain.samples(), chain.likelihoods[0]["param_prefix"] or ""
            shown, main = (
                [run_name(name, prefix) for name in names]
                for names in (shown, checked["model"]["main_parameters"])
            )
            from_chain = _from_chain(study, chain, samples, check)
            figures |= chain_figures(samples, from_chain, main, shown if blind else None)
        figures |= spectrum["figures"] | profile["figures"]
        result |= from_chain
        result |= {
            "profile": profile["profile"],
            "band_powers": spectrum["bands"],
            "robustness": study.result("robustness")["found"],
        }
    fits, of_simulations = recorded_simulations(study)
    if fits:
        found = result["simulations"] = simulations_summary(fits, check, result["profile"])
        figures["simulations"] = from_figure(simulations_figure(found, check))
        of_simulations += simulation_findings(found)
    bibtex = resources.files("cobaya_deltamap.plugin.likelihood").joinpath("DeltaMap.bibtex")
    result |= {
        "check": check if sampled else check | {"best_fit": None},
        "multipoles": multipole_summary(study.dataset, "lmax" in prepared["options"]),
        "sources": _sources(study.dataset.provenance),
        "splits": splits["splits"],
        "model": checked["model"],
        "preparation": prepared["log"],
        "survey": journal.read("survey")["path"],
        "options": prepared["options"] | study.model["options"],
        "dataset_checksum": study.model["dataset"],
        "others_checksum": journal.read("others").get("digest"),
        "prepared_by": study.dataset.provenance.get("made_by"),
        "blinding": blinding_record(journal.folder),
        "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "versions": {"cobaya-deltamap": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "citation": _CITATION | {"bibtex": bibtex.read_text(encoding="utf-8")},
    }
    stages = gathered(study, of_chain, of_simulations)
    result = plain_data(result | {"trusted": trusted(stages)})
    if blind:
        stages = {blind_finding(finding): stage for finding, stage in stages.items()}
        result = blind_result(result, shown)
        figures = {name: each for name, each in figures.items() if name in OPEN_FIGURES}
    result["warnings"] = plain_data([_warning(finding, stage) for finding, stage in stages.items()])
    write_result(journal.folder, result, figures)
    return result, list(stages)


def _sources(provenance: Mapping[str, Any]) -> Summary | None:
    """Only a wavelet part is searched for point sources."""
    if "found_sources" not in provenance:
        return None
    counts = {kind: provenance[f"{kind}_sources"] for kind in ("listed", "found")}
    faint = {f"faint_{kind}": provenance.get(f"faint_source_{kind}") for kind in ("power", "error")}
    return counts | faint | {"text": describe_sources(provenance)}


def _warning(finding: Finding, stage: str) -> Summary:
    """Its `message` ends with the remedy, so that it can be read alone."""
    return asdict(finding) | {"stage": stage, "level": finding.severity, "message": str(finding)}


def _from_chain(study: Study, chain: Run, samples: Any, check: Summary) -> Summary:
    """The entries of the result that come from the chain's GetDist `samples`. Notes its faults."""
    columns, others = samples.getParamNames().names, study.journal.read("others")
    sampled = [p.name for p in columns if not p.isDerived]
    prefix = chain.likelihoods[0]["param_prefix"] or ""
    names = [key for name in check["best_fit"] if (key := run_name(name, prefix)) in sampled]
    if others:
        names += [
            p.name for p in columns if not p.name.startswith((*_NO_PARAMETERS, prefix + CHI2))
        ]
    found = chain_summary(chain, samples, dict.fromkeys(names), chain.inputs())
    parameters = {  # the check's best fit knows nothing of the other likelihoods
        name: each | {"best_fit": None if others else check["best_fit"][name]}
        for name, each in found["parameters"].items()
    }
    limit, r = found["limit"] or {}, parameters["r"]
    r = r | {
        "upper_limit_95": limit.get("value") or float(samples.confidence("r", 0.05, upper=True)),
        "upper_limit_error": limit.get("error"),
    }
    note(*from_entries(found["findings"]) if found["converged"] else [_UNCONVERGED])
    entries: Summary = {
        "status": "converged" if found["converged"] else "not_converged",
        "r": r,
        "parameters": parameters,
        "chain": {
            "root": CHAIN_ROOT,
            "converged": found["converged"],
            "chains": len(chain.tables),
            "samples": found["samples"],
            "burn_in": chain.burn_in(),
            "Rminus1": chain.convergence and chain.convergence.r_minus_1,
        },
    }
    if others:
        means = dict(zip((p.name for p in columns), samples.getMeans(), strict=True))
        entries["joint"] = {"file": others["file"]} | joint_summary(chain, means)
    return entries
