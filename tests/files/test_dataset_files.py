"""Files as people save them give the likelihood of clean ones, or an error that says why not."""

import gzip
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy import constants
from support import POINT, SCATTERS, editing, terms, with_noise, write_qu

from cobaya_deltamap import InputError, load_dataset, save_dataset
from cobaya_deltamap.data.dataset import Noise
from cobaya_deltamap.files.units import parse_unit
from cobaya_deltamap.physics.bands import Band
from tests.literal.paper import g

MEGAJANSKY = 2 * constants.k * (140e9 / constants.c) ** 2 * 1e-6 * 1e20 / g(140.0)  # per µK_CMB


def nested(qu):
    return hp.reorder(qu, r2n=True)


def masked(qu, mask, value):
    return np.where(mask, qu, value)


def write_partial(path, qu, mask, ordering):
    columns = [fits.Column("PIXEL", "J", array=np.flatnonzero(mask))]
    columns += [fits.Column(n, "D", "uK_CMB", array=m[mask]) for n, m in zip("QU", qu, strict=True)]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(NSIDE=2, ORDERING=ordering, INDXSCHM="EXPLICIT", OBJECT="PARTIAL")
    table.writeto(path, overwrite=True)


# Each writes the 140 GHz map in another way, and returns any keys that its entry needs.
WAYS = {
    "nested": lambda p, qu, m: write_qu(p, nested(qu), nest=True),
    "nest": lambda p, qu, m: write_qu(
        p, nested(qu), nest=True, extra_header=[("ORDERING", "NEST")]
    ),
    "iqu and more": lambda p, qu, m: write_qu(
        p,
        [qu[0] + 9, *qu, qu[0] * 0],
        column_names=["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "N_OBS"],
    ),
    "u before q": lambda p, qu, m: write_qu(p, qu[::-1], column_names=["u", "q"]),
    "named columns": lambda p, qu, m: (
        write_qu(p, qu, column_names=["A", "B"]) and {"columns": ["A", "B"]}
    ),
    "unseen": lambda p, qu, m: write_qu(p, masked(qu, m, hp.UNSEEN)),
    "nan": lambda p, qu, m: write_qu(p, masked(qu, m, np.nan)),
    "partial": lambda p, qu, m: write_partial(p, qu, m, "RING"),
    "partial nested": lambda p, qu, m: write_partial(p, nested(qu), nested(m), "NESTED"),
    "kelvin": lambda p, qu, m: write_qu(p, qu / 1e6, "Kcmb"),
    "wmap": lambda p, qu, m: write_qu(p, qu / 1e3, "mK, thermodynamic"),
    "rayleigh-jeans": lambda p, qu, m: write_qu(p, qu / g(140.0), "uK_RJ"),
    "intensity": lambda p, qu, m: write_qu(p, qu * MEGAJANSKY, "MJy/sr"),
    "units by key": lambda p, qu, m: write_qu(p, qu / 1e3, None) and {"units": "mK"},
    "kind by key": lambda p, qu, m: write_qu(p, qu / g(140.0), "uK") and {"units": "µK_RJ"},
    "iau": lambda p, qu, m: write_qu(p, qu * [[1], [-1]], extra_header=[("POLCCONV", "IAU")]),
    "iau by key": lambda p, qu, m: (
        write_qu(p, qu * [[1], [-1]]) and {"polarization_convention": "IAU"}
    ),
}


def rewrite(saved, small, way):
    keys = way(saved.with_name("map_140GHz.fits"), small.maps[3], small.mask)
    with editing(saved) as content:
        content["channels"][3].update(keys if isinstance(keys, dict) else {})


@pytest.mark.parametrize("way", WAYS)
def test_maps_saved_in_other_ways(saved, small, way):
    rewrite(saved, small, WAYS[way])
    np.testing.assert_allclose(terms(saved), terms(small), rtol=1e-8)


def test_single_precision_gzipped_and_without_extension(saved, small):
    path = saved.with_name("map_140GHz.fits")
    write_qu(path, masked(small.maps[3], small.mask, hp.UNSEEN), dtype=np.float32)
    saved.with_name("packed").write_bytes(gzip.compress(path.read_bytes()))
    with editing(saved) as content:
        content["channels"][3]["map"] = "packed"
    dataset = load_dataset(saved)
    assert dataset.maps.dtype == np.float64
    np.testing.assert_array_equal(
        dataset.maps[3][:, small.mask], small.maps[3][:, small.mask].astype("f4")
    )


def without_ordering(path, qu, mask):
    write_qu(path, qu)
    fits.delval(path, "ORDERING", ext=1)


def truncated(path, qu, mask):
    path.write_bytes(path.read_bytes()[:5900])


@pytest.mark.parametrize(
    ("way", "message"),
    [
        (lambda p, qu, m: p.unlink(), "does not exist"),
        (lambda p, qu, m: p.write_text("not a map"), "not a readable"),
        (truncated, "not a readable"),
        (lambda p, qu, m: write_qu(p, qu, None), "never guessed"),
        (lambda p, qu, m: write_qu(p, qu, "furlong"), "unknown unit"),
        (lambda p, qu, m: write_qu(p, qu) and {"units": "mK_CMB"}, "conflict"),
        (lambda p, qu, m: write_qu(p, qu) and {"units": "uK_RJ"}, "conflict"),
        (lambda p, qu, m: write_qu(p, qu) and {"ordering": "nested"}, "conflict"),
        (lambda p, qu, m: {"polarization_convention": "IAU"}, "conflict"),
        (without_ordering, "no ORDERING"),
        (lambda p, qu, m: write_qu(p, qu, column_names=["A", "B"]), "which of the columns"),
        (lambda p, qu, m: write_qu(p, hp.ud_grade(qu, 4)), "mismatched Nside"),
        (lambda p, qu, m: write_qu(p, qu, coord="C"), "frame mismatch"),
        (lambda p, qu, m: write_qu(p, masked(qu, ~m, np.nan)), "bad pixel"),
        (lambda p, qu, m: write_qu(p, masked(qu, ~m, hp.UNSEEN), dtype=np.float32), "bad pixel"),
    ],
)
def test_bad_maps_are_refused_by_name(saved, small, way, message):
    rewrite(saved, small, way)
    with pytest.raises(InputError, match=f"map_140GHz.fits.*{message}"):
        load_dataset(saved)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("common_noise", "comon_noise", "Did you mean 'common_noise'"),
        ("pixel_noise", "pixelnoise", "channel 40GHz: unknown key"),
        ("frequency: 60.0", "frequency: 6e10", "in GHz"),
        ("name: 60GHz", "name: 40GHz", "name 40GHz is repeated"),
        ("noise: 6.0", "noise: -6", "at least 0"),
        ("noise: 6.0", "noise: .nan", "plain number"),
        (", noise: 6.0, pixel_noise: 0.2", "", "noise is not described"),
        ("noise: 6.0", "noise: 6.0, noise_covariance: mask.fits", "exclude each other"),
        ("noise: 6.0, pixel_noise: 0.2", "noise_covariance: mask.fits", "not a complete .npy"),
        ("lmax: 5", "lmax: 5\nlmax: 4", "line 4.*given twice"),
        ("mask: mask.fits", "mask:", "mask has no value"),
        ("lmax: 5", "lmax: 50", "lmax must be"),
        ("nside: 2\n", "", "`nside` is required"),
        ("format: 1\nnside: 2\n", "truth: {r: 0}\n", "survey file"),
        ("format: 1", "format: 4\nnew_key: 1", "Upgrade"),
        ("pixel_window: false", "pixel_window: maybe", "pixel_window"),
        ("channels:", "channels: [", "not valid YAML"),
    ],
)
def test_bad_yaml_is_refused(saved, old, new, message):
    assert old in saved.read_text()
    saved.write_text(saved.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_dataset(saved)


@pytest.mark.parametrize(
    ("encoding", "comment"), [("cp932", "地図の一覧"), ("cp1252", "“a” – b… c")]
)
def test_a_comment_in_any_code_page(saved, small, encoding, comment):
    saved.write_bytes(f"# {comment}\n{saved.read_text()}".encode(encoding))
    np.testing.assert_array_equal(terms(saved), terms(small))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_type_it(saved, small, encoding):
    text = saved.read_text().replace("common_noise: 0.2", "common_noise:\t2e-1  # µK·arcmin")
    text = text.replace("frequency: 60.0", "frequency: 060").replace("false", "No")
    saved.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(terms(saved), terms(small))


def test_keys_in_another_case_are_the_same_keys(saved, small):
    with editing(saved) as content:
        channels = content.pop("channels")
        content["Channels"] = [{key.upper(): v for key, v in each.items()} for each in channels]
        content["NSIDE"] = content.pop("nside")
    assert terms(load_dataset(saved)) == pytest.approx(terms(small))
    with editing(saved) as content:
        content["Channels"][0]["Frequency"] = 41
    with pytest.raises(InputError, match="the key frequency is given twice"):
        load_dataset(saved)


def test_a_name_in_an_unknown_code_page_is_refused(saved):
    saved.write_bytes(saved.read_text().replace("name: 40GHz", "name: низ").encode("cp1251"))
    with pytest.raises(InputError, match="line 9: this is not UTF-8"):
        load_dataset(saved)


@pytest.mark.parametrize(
    ("text", "scale", "kind"),
    [
        ("K_CMB", 1e6, "cmb"),
        ("muK_{CMB}", 1, "cmb"),
        ("μK", 1, None),
        ("microK thermodynamic", 1, "cmb"),
        ("mK,antenna", 1e3, "rj"),
        ("K (Rayleigh-Jeans)", 1e6, "rj"),
        ("MJy sr^-1", 1, "intensity"),
        ("Jy/sr", 1e-6, "intensity"),
    ],
)
def test_unit_spellings(text, scale, kind):
    assert vars(parse_unit(text, "here")) == {"scale": scale, "kind": kind}


def test_saving_keeps_everything(small, tmp_path):
    rng, grid = np.random.default_rng(0), np.linspace(30, 50, 21)
    spectrum = np.pad(rng.uniform(1, 2, (2, 4)), ((0, 0), (2, 0)), mode="edge")
    noises = [Noise(3.0, 0.2, spectrum=spectrum), Noise(1.0, matrix=1e-4 * np.eye(96))] * 4
    dataset = with_noise(small, noises)
    first = replace(dataset.channels[0], band=Band.tabulated(40, grid, np.hanning(21)))
    second = replace(dataset.channels[1], band=Band.top_hat(60, 12))
    dataset = replace(
        dataset,
        channels=(first, second, *dataset.channels[2:]),
        discarded_modes=rng.normal(size=(3, 96)),
    )
    path = save_dataset(dataset, tmp_path / "copy")
    options = {"point": POINT | SCATTERS, "foreground_prior": "modulated"}
    np.testing.assert_allclose(terms(path, **options), terms(dataset, **options), rtol=1e-9)
    assert load_dataset(path).provenance == small.provenance
    assert len(list(path.parent.glob("noise_*"))) == 2
