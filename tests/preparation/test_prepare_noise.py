"""Monte Carlo: noise maps that go through `prepare` have the covariance that it reports."""

import numpy as np
import pytest
from noises import covariance, hits, knee, spectrum, variance, white
from support import assert_white, write_qu, write_survey

from cobaya_deltamap import InputError, Posterior, load_dataset, prepare, save_dataset
from cobaya_deltamap.inference.maps.pixel_noise import noise_covariance
from cobaya_deltamap.preparation import pipeline

CHANNELS = 120  # realizations, as the channels of one survey


def run_prepare(folder, entries, **options):
    survey, out = write_survey(folder, entries, common_noise=0), folder / "out"
    return prepare(survey, nside=2, seed=0, out=out, progress=False, force=True, **options)


def prepared(folder, entries, **options):
    return load_dataset(run_prepare(folder, entries, **options))


@pytest.mark.parametrize(
    ("kind", "nside", "more"),
    [
        *((kind, 8, {}) for kind in (white, hits, variance, knee, spectrum)),
        (white, 8, {"fwhm_arcmin": 2000, "pixel_window": True}),
        (hits, 8, {"frame": "ecliptic"}),
        (hits, 128, {}),
        (covariance, 4, {}),
    ],
)
def test_noise_has_the_reported_covariance(tmp_path, monkeypatch, kind, nside, more):
    """Saving every channel would take longest, so only the first goes to disk and back."""
    monkeypatch.setattr(pipeline, "save_dataset", lambda dataset, *_, **__: dataset)
    keys, draw = kind(tmp_path, np.random.default_rng(0), nside)
    count = CHANNELS if nside == 8 else CHANNELS // 4
    entries = [
        {"frequency": 30 + i, "map": write_qu(tmp_path / f"{i}.fits", draw()), **keys, **more}
        for i in range(count)
    ]
    dataset = run_prepare(tmp_path, entries)
    assert "fast" in Posterior(dataset, foregrounds={}).description
    first = load_dataset(save_dataset(dataset.select(["30GHz"]), tmp_path / "first"))
    modes = Posterior(first, foregrounds={}, path="dense").maps.space.modes
    stated = noise_covariance(first, first.channels[0], modes, None)
    whitened = assert_white(dataset.maps.reshape(count, -1), stated, 3)
    assert (whitened.T @ whitened / count - np.eye(96)).std() < 1.07 / np.sqrt(count)


def test_unequal_beams_are_exact_unless_approximated(tmp_path):
    _, draw = white(tmp_path, np.random.default_rng(0), 8)
    entries = [
        {
            "frequency": 30 + i,
            "map": write_qu(tmp_path / f"{i}.fits", draw()),
            "noise": 30,
            "fwhm_arcmin": fwhm,
        }
        for i, fwhm in enumerate((20, 120, 200))
    ]
    exact, quick = (prepared(tmp_path, entries, approximate_beams=flag) for flag in (False, True))
    np.testing.assert_array_equal(exact.maps, quick.maps)
    assert "dense" in Posterior(exact, foregrounds={}).description
    assert "fast" in Posterior(quick, foregrounds={}).description
    ratios = [
        b.noise.level**2 * b.noise.power(5) / (a.noise.level**2 * a.noise.power(5))
        for a, b in zip(exact.channels, quick.channels, strict=True)
    ]
    assert np.abs(np.array(ratios) - 1).max() == pytest.approx(
        quick.provenance["noise_variance_error"]
    )
    entries[0]["fwhm_arcmin"] = 2000
    with pytest.raises(InputError, match="limit is 5%"):
        prepared(tmp_path, entries, approximate_beams=True)
