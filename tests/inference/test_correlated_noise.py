"""Noise that the channels of the exact part share: from their splits to a dense Gaussian."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from rescaled import SurveySimulation, rescaled
from scipy.linalg import null_space
from support import POINT, UNIFORM, editing, write_qu, write_survey
from surveys import BEAMS
from uncentred import terms

from cobaya_deltamap import InputError, Posterior, load_dataset, prepare
from cobaya_deltamap.base.linalg import symmetric
from cobaya_deltamap.physics.cmb import reference_spectra
from tests.literal.paper import columns
from validation.harness.instruments import channels_of, three_telescopes

CORRELATION = 0.4 ** np.abs(np.subtract.outer(*2 * [np.arange(8)]))


def correlated(channels):
    return replace(
        SurveySimulation(channels, nside=8, lmax=4).realize(1), noise_correlation=CORRELATION
    )


@pytest.fixture(scope="module")
def even():
    return correlated("quickstart")


def dense_gaussian(dataset, noise):
    """χ² and the `marginal` determinant with flat priors, and ln|C| for `profile`."""
    space = Posterior(dataset, foregrounds={}).maps.space
    back, nu = np.linalg.inv(space.transform), [c.band.frequency for c in dataset.channels]
    mixing = columns(np.array(nu), POINT)
    null = np.kron(null_space((mixing / np.linalg.norm(mixing, axis=0)).T), np.eye(len(back)))
    ours, reference = (
        noise + np.kron(np.ones((8, 8)), back @ symmetric(space.signal(spectra)) @ back.T)
        for spectra in (reference_spectra().total(r, s) for r, s in ((0.02, 0.9), (0, 1)))
    )
    data, projected = dataset.maps.ravel() @ null, null.T @ ours @ null
    log_det = np.linalg.slogdet(projected)[1] - np.linalg.slogdet(null.T @ reference @ null)[1]
    profile = np.linalg.slogdet(ours)[1] - np.linalg.slogdet(reference)[1]
    return [data @ np.linalg.solve(projected, data), log_det], profile


@pytest.mark.parametrize("path", ["auto", "dense"])
def test_one_shape_is_a_dense_gaussian(even, path):
    levels = [channel.noise.level for channel in even.channels]
    noise = np.kron(CORRELATION * np.outer(levels, levels), even.channels[0].noise.matrix)
    expected, profile = dense_gaussian(even, noise)
    options = {"foreground_prior": "flat", "path": path}
    np.testing.assert_allclose(terms(even, **options), expected, atol=1e-4)
    ours, reference = (
        terms(even, point, determinant="profile", **options)[1]
        for point in (POINT, POINT | {"r": 0, "s": 1})
    )
    assert ours - reference == pytest.approx(profile, abs=1e-4)


def test_uneven_channels_keep_their_own_covariance(tmp_path):
    dataset = correlated(three_telescopes(tmp_path, 8, "quickstart"))
    sources = dataset.noise_sources
    own = np.array([source.noise.level**2 * source.noise.matrix for source in sources.channels])
    blocks = np.einsum("ak,bk,kij->aibj", sources.mixture, sources.mixture, own)
    for index, noise in enumerate(channel.noise for channel in dataset.channels):
        stated = noise.level**2 * noise.matrix
        np.testing.assert_allclose(blocks[index, :, index], stated, atol=1e-12 * stated.max())
    power = np.einsum("aibi->ab", blocks)
    np.testing.assert_allclose(power / np.sqrt(np.outer(*2 * [power.diagonal()])), CORRELATION)
    expected = dense_gaussian(dataset, blocks.reshape(dataset.maps.size, -1))[0]
    found = terms(dataset, foreground_prior="flat", path="dense")
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "(uneven noise) with correlations" in Posterior(dataset).description


def test_an_impossible_correlation_is_refused(even):
    with pytest.raises(InputError, match="noise_correlation` is impossible"):
        Posterior(replace(even, noise_correlation=np.ones((8, 8))))


def from_splits(folder, correlation):
    """Two splits of noise alone in each channel, whose mean has 10 µK·arcmin."""
    unit = np.random.default_rng(0).standard_normal((4, 2, 2, 768))
    noise = np.tensordot(np.linalg.cholesky(correlation), unit, 1) * 10 / hp.nside2resol(8, True)
    channels = []
    for nu, splits in zip(BEAMS, 2**0.5 * noise, strict=True):
        names = [write_qu(folder / f"{nu}_{k}.fits", qu) for k, qu in enumerate(splits)]
        channels.append({"frequency": nu, "splits": names, "noise": 10})
    return prepare(write_survey(folder, channels), out=folder / "out", lmax=9, progress=False)


def test_independent_splits_show_none(tmp_path):
    assert load_dataset(from_splits(tmp_path, np.eye(4))).noise_correlation is None


def test_unstated_1_over_f_does_not_pass_for_one():
    channels = channels_of(dict.fromkeys(range(40, 341, 30), 5))
    steep = SurveySimulation(channels, nside=16, lmax=9, splits=2, flawed=3)
    found = [steep.realize(seed).noise_correlation is not None for seed in range(20)]
    assert sum(found) <= 1  # with 1/f this strong, chance gives about one in a hundred


def test_the_exact_part_measures_it_and_each_channel_keeps_its_row(tmp_path, caplog):
    true = np.eye(4) + 0.8 * np.pad([[0, 1], [1, 0]], 1)
    path = from_splits(tmp_path, true)
    dataset = rescaled(load_dataset(path))
    np.testing.assert_allclose(dataset.noise_correlation, true, rtol=0.1)
    assert "only to ±0.07" in caplog.text
    names = [dataset.channels[index].name for index in (2, 3, 1)]
    with editing(path) as content:
        content["channels"] = [content["channels"][index] for index in (2, 3, 1)]
    edited, point = rescaled(load_dataset(path)), {"r": 0.0, "s": 1.0, "beta_s": -3.0}
    np.testing.assert_allclose(edited.noise_correlation, true[np.ix_(*2 * [[2, 3, 1]])], rtol=0.1)
    np.testing.assert_allclose(
        *(terms(each, point, foregrounds=UNIFORM) for each in (edited, dataset.select(names)))
    )
