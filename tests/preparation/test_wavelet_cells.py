"""The cells of the wavelet part against maps that were drawn without the package."""

from itertools import permutations

import healpy as hp
import numpy as np
import pytest
from support import ARCMIN, draw_alm, observe, write_qu, write_survey
from surveys import BEAMS, latitude, noisy_sky, prepared, write_mask

from cobaya_deltamap import InputError, load_dataset, prepare
from cobaya_deltamap.inference.cells.split_noise import SplitNoise
from cobaya_deltamap.physics.harmonics import to_harmonics
from cobaya_deltamap.preparation.masked.footprint import smooth_footprint
from cobaya_deltamap.preparation.masked.gaps import Mask
from cobaya_deltamap.preparation.masked.grid import Grid
from cobaya_deltamap.preparation.masked.projector import Projector
from cobaya_deltamap.preparation.masked.scales import REACH, Scales
from cobaya_deltamap.preparation.masked.wavelet.needlets import needlet_bands
from cobaya_deltamap.preparation.masked.wavelet.pure_b import PureB
from cobaya_deltamap.preparation.survey.reader import read_survey

NPIX, ELL = 12 * 32**2, np.arange(96)
KEPT = np.abs(latitude(32)) > 15


@pytest.fixture(scope="module")
def pure():
    return PureB(smooth_footprint(Grid(32, "G", 95), ~KEPT, ~KEPT, 0.0).weight)


def test_needlets_share_each_multipole():
    total = (needlet_bands(12, 128) ** 2).sum(axis=0)
    np.testing.assert_allclose(total[17:124], 1)
    assert not total[:12].any() and total.max() < 1 + 1e-12


def test_pure_b_modes_hold_no_e(pure):
    qu = observe(draw_alm(np.random.default_rng(0), 1.0 * (ELL < 60), 0 * ELL), 32)
    plain = hp.alm2cl(to_harmonics(pure.weight * qu, 50, 2)[1])[12:]
    assert hp.alm2cl(pure.harmonics(qu, 50))[12:].mean() < 0.01 * plain.mean()


def test_the_transpose_is_one(pure):
    rng = np.random.default_rng(0)
    qu, alm = rng.standard_normal((2, NPIX)), draw_alm(rng, ELL[:41] * 1.0, 1.0 * (ELL[:41] > 1))[2]
    forward = (2 * ELL[:41] + 1) @ hp.alm2cl(pure.harmonics(qu, 40), alm)
    assert np.vdot(pure.transposed(alm, 40)[0], qu) * 4 * np.pi / NPIX == pytest.approx(forward)


def cells_of(folder, channels, skies, scales=(12, 60), kept=KEPT):
    """The cells of each of the `skies`, a map for each channel, in the regions of the first."""
    blank = write_qu(folder / "blank.fits", np.zeros((2, kept.size)))
    entries = [{"frequency": 30 + i, "map": blank, **keys} for i, keys in enumerate(channels)]
    survey = read_survey(write_survey(folder, entries), scales[1], REACH)
    setup = Projector.of(
        survey.channels,
        Scales(None, scales),
        Mask(kept),
        lambda i: skies[0][i][None],
        source="test",
    )
    none = setup.reduce(np.zeros((len(channels), 2, kept.size))).sources  # these are no real skies
    return [setup.dataset(setup.reduce(maps, sources=none), {}).cells for maps in skies]


def test_products_have_the_stated_noise_and_response(tmp_path):
    """White noise, hits with 1/f, and a filtered sky whose E modes are 100 times its B modes."""
    rng, count = np.random.default_rng(0), 150
    hits = np.exp(1.5 * hp.pix2vec(32, np.arange(NPIX))[0])
    hp.write_map(tmp_path / "hits.fits", hits, dtype=float)
    filtering = ELL**2 / (ELL**2 + 400)
    np.savetxt(tmp_path / "filter.txt", np.column_stack([ELL, filtering]), header="ell F_l")
    sky = np.array([100 + 0 * ELL, 1 + ELL / 30]) * 1e-4
    knee = (30 * ARCMIN) ** 2 * (1 + (np.maximum(ELL, 2) / 20) ** -2.0)
    shared = {"transfer_function": "filter.txt"}
    channels = [
        {"noise": 30, "fwhm_arcmin": 40, **shared},
        {"noise": 30, "hits": "hits.fits", "knee_ell": 20, "knee_slope": -2, **shared},
        {"noise": 1e-3, "fwhm_arcmin": 60, **shared},
        {"noise": 1e-3, "fwhm_arcmin": 150, **shared},
    ]

    def draw():
        alm = draw_alm(rng, *(sky * filtering))
        return [
            rng.normal(0, 30 / hp.nside2resol(32, arcmin=True), (2, NPIX)),
            observe(draw_alm(rng, knee, knee), 32) * np.sqrt(hits.mean() / hits),
            *(observe(alm, 32, fwhm) for fwhm in (60, 150)),
        ]

    found = cells_of(tmp_path, channels, [draw() for _ in range(count)])
    cells, products = found[0], np.array([each.products for each in found])
    signal = np.tensordot(cells.response, sky, 2)
    expected = np.stack([cells.noise[..., 0, 0], cells.noise[..., 1, 1], signal, signal], axis=-1)
    ratios = np.einsum("sbrii->sbri", products) / expected
    pulls = (ratios.mean(axis=0) - 1) * np.sqrt(cells.modes / 2)[..., None]
    # In units of one sky's error: the probes leave about 0.1, and so do these draws.
    assert np.abs(pulls).max() < 0.45 and np.abs(pulls.mean(axis=(0, 1))).max() < 0.08
    # Summed over the cells, the scatter is what their modes say, where the power is even.
    totals = np.einsum("sbri,br->si", ratios, cells.modes) / np.sqrt(2 * cells.modes.sum())
    np.testing.assert_allclose(totals.std(axis=0)[[0, 2, 3]], 1, atol=0.2)
    np.testing.assert_allclose(products[..., 2, 2], products[..., 3, 3], rtol=0.01)


def test_a_few_shallow_pixels_lower_the_number_of_modes(tmp_path, caplog):
    """Smooth hits are evened out by the weight, and cost none."""
    smooth = np.exp(hp.pix2vec(32, np.arange(NPIX))[0])
    sky, modes, warned = np.ones((2, 1)) * np.cos(np.radians(latitude(32))), [], []
    for hits in (smooth, smooth * np.where(np.arange(NPIX) % 331, 1, 0.003)):
        hp.write_map(tmp_path / "hits.fits", hits, dtype=float, overwrite=True)
        (cells,) = cells_of(tmp_path, [{"noise": 30, "hits": "hits.fits"}], [[sky]])
        modes.append(cells.modes.sum())
        warned.append("far shallower" in caplog.text)
    assert warned == [False, True] and modes[1] < 0.5 * modes[0]


def test_the_response_holds_the_e_modes_that_holes_let_in(tmp_path):
    """They come from far above the lowest band."""
    rng, ell = np.random.default_rng(0), np.arange(165)
    kept, sky = rng.random(12 * 64**2) > 0.004, np.array([1.0 * (ell > 110), 0 * ell])
    skies = [[observe(draw_alm(rng, *sky), 64)] for _ in range(6)]
    found = cells_of(tmp_path, [{"noise": 1}], skies, (12, 100), kept)
    expected = np.tensordot(found[0].response[0], sky, 2).sum()
    assert np.mean([each.products[0].sum() for each in found]) == pytest.approx(expected, rel=0.2)


def test_the_modes_of_the_exact_part_stay_out_of_the_cells(tmp_path):
    """The first band's response to ℓ ≤ 11, and the products of a sky that has only those."""
    rng = np.random.default_rng(0)
    skies = [[observe(draw_alm(rng, power, power), 32)] for power in (ELL**0.0, 1.0 * (ELL <= 11))]
    cells, low = cells_of(tmp_path, [{"noise": 1}], skies)
    assert cells.modes.ravel() @ cells.response[..., :12].sum(axis=(2, 3)).ravel() < 12
    assert cells.modes.ravel() @ low.products.ravel() < 12 < cells.modes.sum() / 100


def test_the_smooth_pattern_has_the_beam_that_the_sky_would_have(tmp_path):
    """A uniform polarization times the field is the same sky, whichever channel has which beam."""
    uniform = observe(draw_alm(np.random.default_rng(0), 1.0 * (ELL == 2), 0 * ELL), 32)
    beams = [{"fwhm_arcmin": fwhm, "noise": 1} for fwhm in (180, 20)]
    (cells,) = cells_of(tmp_path, beams, [[uniform, uniform]])
    np.testing.assert_allclose(cells.windowed[..., 0], cells.windowed[..., 1], rtol=0.1)


def test_nothing_under_either_mask_has_any_effect(tmp_path):
    sky, narrow = noisy_sky(32), np.abs(latitude(32)) > 30
    hp.write_map(tmp_path / "narrow.fits", 1.0 * narrow, dtype=float)
    top = {"mask": write_mask(tmp_path, KEPT), "wavelet_mask": "narrow.fits"}
    clean = prepared(tmp_path, sky, 40, **top)
    spoilt = prepared(tmp_path, [np.where(narrow, qu, 1e5) for qu in sky], 40, **top)
    for name in ("products", "noise", "intensity", "windowed", "response"):
        np.testing.assert_array_equal(getattr(clean.cells, name), getattr(spoilt.cells, name))
    assert clean.cells.coverage.kept < clean.coverage.kept - 0.2
    assert not np.allclose(clean.maps, spoilt.maps)


def with_splits(folder, noise, stated):
    """Two splits of each channel, whose mean has the noise that `noise` draws."""
    folder.mkdir()
    channels = []
    for index, (nu, splits) in enumerate(zip(BEAMS, np.swapaxes(noise, 0, 1), strict=True)):
        names = [write_qu(folder / f"{index}_{k}.fits", 2**0.5 * qu) for k, qu in enumerate(splits)]
        channels.append({"frequency": nu, "splits": names, "noise": stated})
    survey = write_survey(folder, channels)
    return load_dataset(prepare(survey, out=folder / "out", lmax=60, exact_lmax=4, progress=False))


def test_splits_measure_the_noise_and_its_correlation(tmp_path):
    noise = np.random.default_rng(0).normal(0, 10 / hp.nside2resol(32, True), (2, 4, 2, NPIX))
    noise[:, 1] = 0.6 * noise[:, 0] + 0.8 * noise[:, 1]
    right, wrong = (with_splits(tmp_path / f"{level}", noise, level) for level in (10, 11))
    np.testing.assert_allclose(wrong.cells.noise, right.cells.noise, rtol=1e-9)
    np.testing.assert_allclose(wrong.cells.products, right.cells.products, rtol=1e-7, atol=1e-16)
    np.testing.assert_allclose([channel.noise.level for channel in wrong.channels], 10, rtol=0.04)
    cells, true = wrong.cells, np.eye(4) + 0.6 * np.pad([[0, 1], [1, 0]], (0, 2))
    np.testing.assert_allclose(wrong.noise_correlation, true, atol=0.05)  # the exact part's
    for matrices, expected in ((cells.noise, true), (cells.products - cells.noise, 0)):
        mean = np.tensordot(cells.modes, matrices, 2) / cells.modes.sum() / (10 * ARCMIN) ** 2
        np.testing.assert_allclose(mean, expected * np.ones((4, 4)), atol=0.1)


@pytest.mark.parametrize(
    ("modes", "splits"),
    [
        (60, 5 * [2]),
        (200, 5 * [3]),
        (300, 13 * [2]),
        (300, [2, *12 * [1]]),
        (300, [*6 * [2], *7 * [1]]),
        (300, [2, *12 * [4]]),
    ],
)
def test_with_splits_a_leftover_foreground_gains_nothing(modes, splits):
    """The mean of a cell's term at the true covariance, with and without one bright direction.

    With two splits throughout, the uncorrected gain is nearly one for each channel.
    """
    rng, draws, size, splits = np.random.default_rng(0), 500, len(splits), np.array(splits)
    noises = [k**0.5 * rng.standard_normal((k, draws, modes)) for k in splits]
    foreground, means = rng.standard_normal((draws, modes)), []
    unit = np.broadcast_to(np.eye(size), (draws, size, size))
    for excess in (0, 100):
        maps = [noise + (excess / size) ** 0.5 * foreground for noise in noises]
        whole = np.stack([each.mean(axis=0) for each in maps], axis=1)
        products = whole @ whole.mT / modes
        for k in set(splits) - {1}:
            (rows,) = np.nonzero(splits == k)
            group = np.stack([maps[row] for row in rows], axis=2)
            crossed = np.mean([a @ b.mT for a, b in permutations(group, 2)], axis=0)
            products[:, rows[:, None], rows] = crossed / modes + np.eye(rows.size)
        inverse = np.linalg.inv(np.eye(size) + excess / size)
        fitted = (products * inverse).sum(axis=(1, 2)) + np.log1p(excess)
        found = SplitNoise.of(unit, splits, modes).log_dets(products, unit)
        means.append(modes * np.mean(fitted - found))
    assert abs(means[1] - means[0]) < 0.2 * size / (splits[splits > 1].min() - 1)


def test_the_reference_determinant_has_no_kink_where_a_product_crosses_the_noise():
    """On one, a fit of a correct survey can stall, which `analyze` takes for a fault."""
    powers = np.linspace(0.7, 1.3, 601)[:, None, None]
    unit, modes = np.ones_like(powers), np.full(len(powers), 10.0)
    found = SplitNoise.of(unit, np.array([2]), modes).log_dets(powers, unit)
    assert np.abs(np.diff(found, 2)).max() < 3 * 0.001**2


def test_a_copy_of_a_split_is_refused(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 4, 2, NPIX))
    noise[1, 2] = noise[1, 0]
    with pytest.raises(InputError, match=r"0_1.fits and .*2_1.fits are the same map"):
        with_splits(tmp_path / "copy", noise, 10)
