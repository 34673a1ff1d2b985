"""`check` names the slip in a survey, after either preparation."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import yaml
from support import write_qu

from cobaya_deltamap import Simulation, prepare, save_dataset
from cobaya_deltamap.cli.main import main
from cobaya_deltamap.files.ordering import seems_misordered
from cobaya_deltamap.simulation.templates import synthetic_templates

ALL = range(8)
PAPER, MASK_FIRST = {"nside": 4, "seed": 1}, {"lmax": 6}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    options = ["--survey", "--preset", "quickstart", "--nside", "16", "--out", str(folder)]
    assert main(["simulate", *options]) == 0
    return folder / "survey.yaml"


@pytest.mark.parametrize(
    ("options", "rows", "spoil", "warning"),
    [
        (PAPER, [], 1, ""),
        (PAPER, [3], lambda qu: qu / 1e3, "Channel 140GHz seems a factor of 1000 too small"),
        (PAPER, ALL, lambda qu: qu / 1e6, "All channels seem a factor of 1000000 too small"),
        (PAPER, ALL, lambda qu: hp.reorder(qu, r2n=True), "40GHz seems to have the wrong pixel"),
        (
            PAPER,
            [3],
            1e3,
            "Channel 140GHz seems to have a noise covariance that is 1e6 times too l",
        ),
        (PAPER, ALL, 1e-6, "All channels seem to have a noise covariance that is 1e12 times too s"),
        (MASK_FIRST, [7], lambda qu: qu / 1e3, "Channel 400GHz seems a factor of 1000 too small"),
        (
            MASK_FIRST,
            [2],
            lambda qu: hp.reorder(qu, r2n=True),
            "100GHz seems to have the wrong pix",
        ),
        (MASK_FIRST, [0, 1], 1e-3, "Channels 40GHz, 60GHz seem to have a noise covariance"),
    ],
)
def test_slips_in_a_survey(survey, tmp_path, capsys, options, rows, spoil, warning):
    """`spoil` changes the maps or, if it is a number, multiplies the stated noise."""
    content = yaml.safe_load(survey.read_text())
    for entry in (content["channels"][row] for row in rows):
        if callable(spoil):
            qu = spoil(hp.read_map(survey.with_name(entry["map"]), (0, 1)))
            entry["map"] = write_qu(survey.with_name(f"spoilt_{entry['map']}"), qu)
        else:
            entry["noise"] *= spoil
    survey.with_name("spoilt.yaml").write_text(yaml.safe_dump(content))
    path = prepare(survey.with_name("spoilt.yaml"), out=tmp_path, progress=False, **options)
    assert main(["check", str(path)]) == 0
    errors = capsys.readouterr().err
    assert warning in errors if warning else "warning" not in errors


def test_the_search_for_slips_keeps_the_free_systematics(tmp_path, capsys):
    dataset = Simulation("litebird", systematics={"gain_337GHz": 1.05}).realize(1)
    channels = list(dataset.channels)
    channels[3] = replace(channels[3], noise=replace(channels[3].noise, level=16870.0))
    path = save_dataset(replace(dataset, channels=tuple(channels)), tmp_path)
    main(["check", str(path), "--free", "gain_337GHz"])
    assert "Channel 68GHz seems to have a noise covariance" in capsys.readouterr().err


def test_a_wrong_ordering_in_a_dataset(tmp_path, capsys):
    dataset = Simulation(mask=1.0).realize(1)
    maps = dataset.maps.copy()
    maps[1] = hp.reorder(maps[1], r2n=True)
    main(["check", str(save_dataset(replace(dataset, maps=maps), tmp_path))])
    assert "60GHz seems to have the wrong pixel ordering. Try NESTED" in capsys.readouterr().err


@pytest.mark.parametrize("nested", [False, True])
def test_a_map_fits_only_its_own_ordering(nested):
    sky = synthetic_templates(32, 0).dust
    assert not seems_misordered(sky, nested)
    assert seems_misordered(hp.reorder(sky, r2n=not nested, n2r=nested), nested)


def test_real_maps_fit_only_their_own_ordering(shared):
    qu = hp.read_map(shared / "data/wmap7/wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits", (1, 2))
    sky = hp.read_map(shared / "data/pysm_templates_ns64.fits", (0, 1))
    noise = np.random.default_rng(0).normal(size=qu.shape)
    assert not any(
        seems_misordered(m, nested) for m in (qu, sky, noise) for nested in (False, True)
    )
    assert seems_misordered(hp.reorder(sky, r2n=True), nested=False)
    assert seems_misordered(hp.reorder(sky, n2r=True), nested=True)
