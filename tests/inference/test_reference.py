"""Against values and tables that were computed elsewhere."""

import numpy as np
import pytest
from astropy.io import fits

from cobaya_deltamap import Posterior, Spectra, load_dataset
from cobaya_deltamap.base.linalg import symmetric, weighted_gram
from cobaya_deltamap.data.dataset import Noise
from cobaya_deltamap.physics.cmb import reference_spectra
from cobaya_deltamap.physics.harmonics import per_mode, synthesis_matrix
from cobaya_deltamap.physics.windows import Window, pixel_window


@pytest.mark.parametrize("determinant", ["marginal", "cleaned", "profile"])
@pytest.mark.parametrize("path", ["auto", "dense"])
@pytest.mark.parametrize("case", ["case_a", "litebird"])
def test_expected_values(shared, case, path, determinant):
    folder = shared / "reference"
    table = np.loadtxt(folder / "spectra.txt").T
    expected = np.genfromtxt(folder / case / "expected.csv", delimiter=",", names=True)
    posterior = Posterior(
        load_dataset(folder / case),
        spectra=Spectra(table[1:3], table[3:5]),
        path=path,
        determinant=determinant,
    )
    assert ("fast" if path == "auto" else "dense") in posterior.description
    results = [posterior.evaluate({k: row[k] for k in posterior.start}) for row in expected]
    np.testing.assert_allclose([x.chi2 for x in results], expected["chi2"], rtol=0, atol=1e-3)
    assert np.ptp([x.log_det for x in results] - expected[f"logdet_{determinant}"]) < 1e-3


def test_shipped_spectra(shared):
    table = np.loadtxt(shared / "reference" / "spectra.txt").T
    ours = np.vstack([reference_spectra().scalar, reference_spectra().tensor])
    np.testing.assert_allclose(ours[:, :256], table[1:], rtol=2e-4)


def test_covariance_of_another_implementation(shared):
    theirs = np.load(shared / "data" / "third_party_ns4" / "noise_covariance_140GHz.npy")
    power = 4.79**2 * Noise().power(8) * Window(4, 8, 2200, pixel_window=True).transfer() ** 2
    ours = symmetric(weighted_gram(synthesis_matrix(4, 8), per_mode(power, 8)))
    assert np.abs(ours - theirs).max() < 1e-3 * np.abs(theirs).max()


@pytest.mark.parametrize("nside", [4, 8, 16, 32, 64])
def test_pixel_window(shared, nside):
    path = shared / "data" / "pixel_windows" / f"pixel_window_n{nside:04d}.fits"
    table = fits.getdata(path)["POLARIZATION"][2 : 3 * nside + 1]
    np.testing.assert_allclose(pixel_window(nside, 3 * nside)[2:], table, rtol=1e-4)
