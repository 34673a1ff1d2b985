"""A format that is not read is named, with the way to convert it."""

import zipfile

import numpy as np
import pytest
from astropy.io import fits
from support import band, write_qu, write_survey

from cobaya_deltamap import InputError
from cobaya_deltamap.files.maps.healpix import MapFile
from cobaya_deltamap.preparation.survey.reader import read_survey


def covariance(path):
    name = write_qu(path.with_name("map.fits"), np.ones((2, 48)))
    channel = {"frequency": 90, "map": name, "noise_covariance": path.name}
    read_survey(write_survey(path.parent, [channel]), 2)


@pytest.mark.parametrize(
    ("read", "writer"),
    [(MapFile.open, "healpy.write_map"), (band, "numpy.savetxt"), (covariance, "numpy.save")],
)
def test_containers(tmp_path, read, writer):
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    with pytest.raises(InputError, match=f"a.h5: this is an HDF5 file.*h5py.*{writer}"):
        read(tmp_path / "a.h5")
    np.savez(tmp_path / "a.npz", lb=[1], tf=[2])
    with pytest.raises(InputError, match=f".npz archive of lb, tf.*numpy.load.*{writer}"):
        read(tmp_path / "a.npz")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(InputError, match="spreadsheet.*CSV"):
        read(tmp_path / "a.xlsx")


def test_arrays_and_images_are_no_healpix_maps(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 48)))
    with pytest.raises(InputError, match=".npy array.*healpy.write_map"):
        MapFile.open(tmp_path / "a.npy")
    fits.writeto(tmp_path / "a.fits", np.ones((3, 4, 8)), fits.Header({"CTYPE1": "RA---CAR"}))
    with pytest.raises(InputError, match="CAR projection.*map2healpix"):
        MapFile.open(tmp_path / "a.fits")
