"""Channels that cannot be brought to one sky after the mask are refused."""

import healpy as hp
import numpy as np
import pytest
from support import draw_alm, observe, write_qu, write_survey
from surveys import latitude, write_mask

from cobaya_deltamap import InputError, prepare

ELL = np.arange(96)
FILTER = 1 / (1 + (30 / np.maximum(ELL, 1)) ** 4)


def run(folder, key, value, noise, nside=16, **scales):
    """Two channels with one red sky, of which the second has this `key`."""
    spectrum = 1e3 * np.maximum(ELL, 2) ** -2.5
    alm = draw_alm(np.random.default_rng(0), spectrum, spectrum)
    np.savetxt(folder / "filter.txt", np.c_[ELL, FILTER][2:])
    plain = [hp.almxfl(each, 1.0 * (3 * nside > ELL)) for each in alm]
    other = {
        "band_limit": lambda: observe(np.array([hp.almxfl(a, value >= ELL) for a in alm]), nside),
        "pixel_window": lambda: hp.ud_grade(observe(alm, 64), nside),
        "transfer_function": lambda: observe(
            np.array([hp.almxfl(a, FILTER**0.5) for a in plain]), nside
        ),
    }[key]()
    channels = [
        {"frequency": 100, "map": write_qu(folder / "a.fits", observe(np.array(plain), nside))},
        {"frequency": 150, "map": write_qu(folder / "b.fits", other), key: value},
    ]
    mask = write_mask(folder, np.abs(latitude(nside)) > 20)
    survey = write_survey(folder, [c | {"noise": noise} for c in channels], mask=mask)
    prepare(survey, out=folder / "out", force=True, progress=False, **scales or {"lmax": 4})


@pytest.mark.parametrize(
    ("key", "value"),
    [("band_limit", 24), ("pixel_window", True), ("transfer_function", "filter.txt")],
)
def test_the_difference_counts_against_the_noise(tmp_path, caplog, key, value):
    run(tmp_path, key, value, noise=3000)
    assert "same sky" not in caplog.text
    with pytest.raises(InputError, match=f"differ in {key}, so the exact part cannot"):
        run(tmp_path, key, value, noise=0.3)


def test_the_wavelet_part_is_checked_too(tmp_path):
    with pytest.raises(InputError, match="band_limit, so the wavelet part.*at the same ℓ"):
        run(tmp_path, "band_limit", 64, noise=0.3, nside=32, lmin=30, lmax=60)
