"""The sections of the report, from the result down to what is needed to repeat it."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import PurePath
from typing import Any
from xml.etree.ElementTree import Element

from cobaya_deltamap.analysis.checks.robustness import BY_CHANCE
from cobaya_deltamap.base.findings import RARE
from cobaya_deltamap.preparation.earlier_report import PAPER_FOLDER, TABLE_FILE
from cobaya_deltamap.results import Summary
from cobaya_deltamap.results.check import NO_SPARE_CHANNEL, channel_table, instrument_blocks
from cobaya_deltamap.results.joint import chi2_table
from cobaya_deltamap.results.profile import against_zero
from cobaya_deltamap.results.robustness import robustness_blocks
from cobaya_deltamap.results.simulations import HARMLESS, SIGNIFICANT, p_value_table
from cobaya_deltamap.results.spectrum import band_table
from cobaya_deltamap.results.splits import splits_blocks

from . import markup, verdict
from .markup import Content, blocks, facts, image, prose, table, tag

Figures = Mapping[str, Any]
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FOR_A_PAPER = f"The folder {PAPER_FOLDER} has the figures as PDF, and the table in {TABLE_FILE}"
_STAGES = {
    "prepare": "Preparation",
    "model": "Model",
    "check": "Check",
    "chain": "Chain",
    "robustness": "Robustness",
    "simulations": "Simulations",
}
_MEANINGS = {
    "r": "tensor-to-scalar ratio",
    "tau": "optical depth to reionization",
    "r002": "tensor-to-scalar ratio at 0.002/Mpc",
    "s": "factor on the scalar spectra",
    "A_lens": "factor on the lensing B modes",
    "beta_s": "synchrotron index",
    "beta_d": "dust index",
    "T_d": "dust temperature in K",
}
_MEANINGS_BY_PREFIX = {
    "sigma": "rms over the sky",
    "corr": "correlation over the sky",
    "curvature": "mean curvature of the spectrum",
    "turned": "how far the polarization turns with frequency",
    "angle": "polarization angle in degrees",
    "gain": "gain",
    "shift": "band shift in GHz",
}


def render(result: Summary, figures: Figures) -> str:
    """The report of a result as result.json holds it. The figures are those of `pictures`."""
    sections = {
        "Warnings": _warnings(result),
        "Parameters": _parameters(result, figures),
        "Joint run": _joint(result, figures),
        "Profile likelihood": _profile(result, figures),
        "Band powers": _band_powers(result, figures),
        "Maps": _maps(figures),
        "Goodness of fit": _goodness(result["check"]),
        "Null tests": _splits(result["splits"], figures),
        "Robustness": _robustness(result["robustness"]),
        "Simulations": _simulations(result["simulations"], figures),
        "Channels": _channels(result),
        "Versions and citation": _record(result),
    }
    filled = {title: content for title, each in sections.items() if (content := list(each))}
    anchors = {title: title.lower().replace(" ", "-") for title in filled}
    caution = " (not to be quoted)" * bool(result["chain"] and not result["trusted"])
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", f"{verdict.headline(result)}{caution} · {_name(result)}"),
        tag("style", files(__package__).joinpath("style.css").read_text(encoding="utf-8")),
    ]
    body = [
        _top(result, figures),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(tag("section", tag("h2", t), *content, id=anchors[t]) for t, content in filled.items()),
    ]
    return markup.document(head, body)


def _name(result: Summary) -> str:
    """Most surveys are called survey.yaml, so the folder goes with it."""
    return "/".join(PurePath(result["survey"]).parts[-2:])


def _top(result: Summary, figures: Figures) -> Element:
    r, check, joint = result["r"], result["check"], result["joint"]
    sky = check["sky_fraction"] and f", on {check['sky_fraction']:.0%} of the sky"
    numbers: list[tuple[str, Content]] = []
    if r and r["interval_95"][0] is not None:
        numbers += [(f"{level}% interval", verdict.interval(r, level)) for level in (68, 95)]
    elif r:
        numbers.append(("Mean", verdict.with_error(r)))
    if result["profile"] and not joint:
        numbers.append(("Against r = 0", against_zero(result["profile"])))
    if r and r["input"] is not None:
        numbers.append(("Simulated with", f"r = {r['input']:g}"))
    numbers += [
        ("Data", f"{len(check['channels'])} channels. {check['data']}{sky or ''}"),
        ("Reach", tag("span", *prose(result["multipoles"]["text"]))),
        ("Jointly with", ", ".join(list(joint["chi2"])[1:]) or None if joint else None),
        ("Cosmology", _sampled(joint) if joint else result["model"]["description"]),
        ("Foregrounds", result["model"]["foregrounds"]),
        ("Sources", _removed(result["sources"])),
        ("Simulations", verdict.simulated(result) or None),
        ("Blinding", tag("span", *prose(verdict.blinding(result))) if result["blinding"] else None),
    ]
    count = sum(each["level"] != "assumption" for each in result["warnings"])
    more = tag(
        "a", f"Read the {f'{count} warnings' if count > 1 else 'warning'}.", href="#warnings"
    )
    picture = image(figures["r"], "The posterior of r") if "r" in figures else None
    state = "bad" if not result["trusted"] else "mixed" if count else "good"
    return tag(
        f"header.{state}",
        tag("p.eyebrow", f"Delta-map analysis of {_name(result)}"),
        tag("h1", verdict.headline(result)),
        tag("p.verdict", *prose(verdict.verdict(result)), " ", more if count else None),
        tag("div.summary", facts(numbers), picture),
    )


def _removed(sources: Summary | None) -> str | None:
    removed = sources and sources["listed"] + sources["found"]
    return sources["text"].removeprefix("Point sources: ") if sources and removed else None


def _sampled(joint: Summary) -> str:
    return f"That of {PurePath(joint['file']).name}, with {', '.join(joint['cosmology'])} free"


def _warnings(result: Summary) -> Iterator[Content]:
    warnings = [each for each in result["warnings"] if each["level"] != "assumption"]
    for each in warnings:
        text = tag("p", *prose(each["message"]))
        yield tag(f"div.warning.{each['level']}", tag("h3", _STAGES[each["stage"]]), text)
    if assumed := _messages(result, "stated_prior"):
        remedy = "To change one, edit `priors` in dataset.yaml, move the folder `chains` away, "
        remedy += "and run the analysis again."
        items = tag("ul", *(tag("li", message) for message in assumed))
        yield tag(
            "div.warning.assumption", tag("h3", "Assumptions"), items, tag("p", *prose(remedy))
        )
    elif not warnings:
        yield tag("p", "None, from the preparation, the check, the chain or the robustness tests.")


def _messages(result: Summary, code: str) -> list[str]:
    return [each["message"] for each in result["warnings"] if each["code"] == code]


def _parameters(result: Summary, figures: Figures) -> Iterator[Content]:
    if not (chain := result["chain"]):
        return
    inputs = any(p["input"] is not None for p in result["parameters"].values())
    if triangle := figures.get("triangle") or figures.get("foregrounds"):
        caption = "The contours hold 68% and 95% of the posterior, marginalized over all other "
        caption += "parameters." + " Dashed lines mark the simulation's inputs." * inputs
        picture = image(triangle, "Triangle plot of the main parameters")
        yield tag("figure", picture, tag("figcaption", caption))
    rows = [["parameter", "mean ± std", "95%", "best fit", "input", "meaning"]]
    for name, p in result["parameters"].items():
        meaning = _MEANINGS.get(name) or _MEANINGS_BY_PREFIX.get(name.split("_")[0], "")
        best, true = (
            "-" if p[key] is None else verdict.to_error(p[key], p["std"])
            for key in ("best_fit", "input")
        )
        rows.append([name, verdict.with_error(p), verdict.interval(p, 95), best, true, meaning])
    filled = [at for at in range(len(rows[0])) if any(row[at] != "-" for row in rows[1:])]
    yield table([[row[at] for at in filled] for row in rows]) if filled else None
    count, error = chain["chains"], result["r"] and result["r"]["upper_limit_error"]
    text = f"These are {chain['samples']:,} samples of {count} Markov chain{'s' * (count > 1)}, "
    text += f"after a burn-in of {chain['burn_in']:.0%}. "
    if chain["Rminus1"] is not None:
        between = "between them" if count > 1 else "between its parts"
        text += f"The Gelman-Rubin R − 1 {between} is {chain['Rminus1']:.2g}. "
    if error is not None and result["r"]["interval_95"][0] is None:
        text += f"The limit on r has a Monte Carlo error of {verdict.to_error(error, error)}."
    yield tag("p", text)


def _profile(result: Summary, figures: Figures) -> Iterator[Content]:
    if not (profile := result["profile"]):
        return
    like_r = profile | {"std": result["r"]["std"]}
    yield tag(
        "p",
        "−2 ln L at each r, with all other parameters at their best under their priors. Unlike the "
        "posterior, it does not depend on the prior on r. Near r = 0 its intervals are only "
        "approximate.",
    )
    yield image(figures["profile"], "The profile likelihood of r") if "profile" in figures else None
    yield facts(
        [
            ("Best fit", f"r = {verdict.to_error(profile['best_fit'], like_r['std'])}"),
            *((f"{level}% interval", verdict.interval(like_r, level)) for level in (68, 95)),
            ("Against r = 0", against_zero(profile)),
        ]
    )


def _joint(result: Summary, figures: Figures) -> Iterator[Content]:
    if not (joint := result["joint"]):
        return
    captions = {
        "inflation": "The plane of n_s and r, with the slow-roll predictions of a few models of "
        "inflation.",
        "cosmology": "The cosmological parameters, with 68% and 95% of the posterior.",
    }
    for name, caption in captions.items():
        if name in figures:
            yield tag("figure", image(figures[name], caption), tag("figcaption", caption))
    if not result["blind"]:
        yield tag("p", "χ² is −2 ln L here, with whatever constant each likelihood has.")
        yield table(chi2_table(joint))
    yield from (tag("p", message) for message in _messages(result, "table_error"))
    yield tag(
        "p",
        "The sections below are of the dataset alone, in its own cosmology. ",
        result["model"]["description"],
    )


def _band_powers(result: Summary, figures: Figures) -> Iterator[Content]:
    if not result["band_powers"]:
        return
    yield tag(
        "p",
        "The spectra of the cleaned CMB. The curve is the best fit of the chain's model, whose r "
        "is the peak of the posterior and not its mean. The errors include cosmic variance.",
    )
    fields = [field for field in ("BB", "EE", "EB") if f"spectrum_{field}" in figures]
    yield tag("div.panels", *(image(figures[f"spectrum_{k}"], f"{k} band powers") for k in fields))
    yield tag("details", tag("summary", "The numbers"), table(band_table(result["band_powers"])))


def _maps(figures: Figures) -> Iterator[Content]:
    def grid(panels: list[Summary]) -> Element:
        return tag("div.maps", *map(_map, panels))

    panels = [*figures.get("cmb_maps", ()), *figures.get("foreground_maps", ())]
    if not (panels or "residual_maps" in figures):
        return
    yield tag(
        "p",
        "Q (left) and U (right) on the largest scales, at the best fit. Grey is masked. A map "
        "times δ shows how that spectral parameter varies over the sky.",
    )
    yield grid(panels)
    if residuals := figures.get("residual_maps"):
        advice = tag("p", "They should look like smoothed noise, and not like the Galaxy.")
        yield tag("details", tag("summary", "Each channel's residual"), advice, grid(residuals))


def _map(panel: Summary) -> Element:
    scale = f"{panel['scale']:g}"
    key = tag("span.key", f"−{scale}", tag("span.colours"), f"{scale} {panel['unit']}")
    caption = tag("figcaption", tag("b", panel["title"]), key)
    return tag("figure", image(panel, f"Q and U of {panel['title']}"), caption)


def _goodness(check: Summary) -> Iterator[Content]:
    yield tag(
        "p",
        f"χ² at the best fit. A p-value within {RARE:g} of 0 or 1 fails. The cleaned noise is the "
        "white level that is left in the CMB once the foregrounds are removed.",
        " The exact part holds the largest scales, and the wavelet part the B modes above them."
        * (len(check["parts"]) > 1),
    )
    rows: list[list[object]] = [["part", "χ²", "dof", "p-value", "cleaned noise (µK·arcmin)", ""]]
    for p in check["parts"]:
        chi2, chance = p["chi2"] and f"{p['chi2']:.1f}", p["p_value"] and f"{p['p_value']:.2g}"
        judged = "fails" if p["poor"] else "passes"
        rows.append([p["name"], chi2, p["dof"], chance, p["cleaned_noise"], judged])
    yield table(rows)
    if check["spare_channels"] == 0:
        yield tag("p", NO_SPARE_CHANNEL)
    if "lensing_template" in check:
        yield tag("p", check["lensing_template"]["text"])
    yield tag(
        "p",
        "What the fit leaves in a channel should be about its noise. In maps it can be less, "
        "because the fit takes up some of that. The noise is the level that the likelihood uses. "
        "It is measured from any splits, and for B modes alone the beam is divided out of it.",
    )
    yield table(channel_table(check))
    yield tag("h3", "Calibration")
    yield from blocks(instrument_blocks(check))


def _splits(found: Summary | None, figures: Figures) -> Iterator[Content]:
    if not found:
        return
    yield tag(
        "p",
        "The differences between a channel's splits should be noise alone. Their power should be "
        "smooth in ℓ, they should hold none of the sky, as they would for splits of another gain "
        f"or angle, and they should have no EB. A p-value below {RARE:g} for all fails.",
    )
    yield image(figures["splits"], "The spectra of the splits' differences, and each test in σ")
    yield from blocks(splits_blocks(found))


def _robustness(found: Summary | None) -> Iterator[Content]:
    if not (found and found["test"]):
        return
    text = "So the fit is repeated with the spectra expanded to second order."
    if found["test"] == "variations":
        text = (
            "So the fit is repeated with one thing changed, and with negative r allowed. A shift "
            f"counts if it exceeds both the error on r and {BY_CHANCE:g} times what the lost data "
            "explain by chance. A fall below r = 0 does not count. These errors are Fisher's, at "
            "the first row's r and at fixed foreground parameters."
        )
    yield tag("p", f"A foreground can pass for tensors and still fit well. {text}")
    yield from blocks(robustness_blocks(found))


def _simulations(found: Summary | None, figures: Figures) -> Iterator[Content]:
    if not found:
        return
    count, sigma = found["used"], found["sigma_r"]
    yield tag(
        "p",
        "Each had the data's preparation, model and check. For the bias and the scatter, r may be "
        f"negative. A bias counts if it exceeds {SIGNIFICANT:g} times its own error and "
        f"{HARMLESS:g} of that on r. The intervals are those of the profile likelihood, which "
        "cover more often than they state where the true r is near zero.",
    )
    yield image(figures["simulations"], "The errors of r and χ² in the simulations")
    yield facts(
        [
            (
                "Bias of r",
                verdict.with_error({"mean": found["bias_r"], "std": found["bias_error"]}),
            ),
            ("Scatter of r", found["scatter_r"] and verdict.to_error(found["scatter_r"], sigma)),
            ("Error of r in each", verdict.to_error(sigma, sigma)),
            *(
                (f"In the {level}% interval", f"{round(share * count)} of {count}, or {share:.0%}")
                for level, share in ((68, found["coverage_68"]), (95, found["coverage_95"]))
            ),
            ("Failed the check", f"{found['failed_check']} of {found['count']}"),
        ]
    )
    yield table(p_value_table(found))
    yield tag("p", f"These simulations cannot give a p-value below 1/{found['count'] + 1}.")


def _channels(result: Summary) -> Iterator[Content]:
    yield tag("p", "What each channel was taken to be, and what was done to it.")
    shown = instrument_blocks(result["check"])
    yield from blocks(each for each in result["preparation"] if each not in shown)


def _listed(value: Any) -> str:
    """Options as a user would type them."""
    if isinstance(value, list):
        return f"[{', '.join(map(_listed, value))}]"
    if not isinstance(value, dict):
        return str(value)
    return "; ".join(
        f"{key}: {{{_listed(each)}}}" if isinstance(each, dict) else f"{key}: {_listed(each)}"
        for key, each in value.items()
    )


def _record(result: Summary) -> Iterator[Content]:
    model, citation = result["model"], result["citation"]
    prior, order = (model["options"][key] for key in ("foreground_prior", "expansion_order"))
    yield facts(
        [
            ("Survey", result["survey"]),
            ("Joint with", result["joint"] and result["joint"]["file"]),
            ("Options", _listed(result["options"]) or "the defaults"),
            ("Foregrounds", _listed(model["options"]["foregrounds"]) or "none"),
            ("Their variations", f"{prior} prior, expansion order {order}"),
            ("Priors", _listed(model["priors"])),
            ("Likelihood", result["check"]["evaluation"]),
            ("Dataset", f"{result['dataset_checksum']}, by {result['prepared_by']}"),
            ("For a paper", _FOR_A_PAPER if result["chain"] else None),
            ("Written", result["written"]),
            ("Versions", ", ".join(f"{k} {v}" for k, v in result["versions"].items())),
        ]
    )
    link = tag("a", citation["text"], href=citation["url"])
    yield tag("p", "Please cite ", link, ", with Cobaya, CAMB and the data that you used.")
    yield tag("pre", citation["bibtex"])
