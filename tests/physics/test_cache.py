"""CAMB's results on disk: what they are keyed by, and what a bad cache costs."""

from concurrent.futures import ThreadPoolExecutor

import camb
import numpy as np
import pytest

from cobaya_deltamap.base import disk_cache
from cobaya_deltamap.physics import camb_cache
from cobaya_deltamap.physics.camb_cache import kept_result
from cobaya_deltamap.physics.emulator import Emulator

TABLE = {"a": np.arange(50.0), "b": np.array(2.7)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk_cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def computes(what="table", **settings):
    """Whether the table has to be computed. It is right either way."""
    calls = []
    found = kept_result(what, settings, lambda: calls.append(1) or TABLE)
    np.testing.assert_equal(found, TABLE)
    return bool(calls)


def test_a_result_is_keyed_by_all_that_it_depends_on(folder, monkeypatch, request):
    assert computes(ns=0.96, H0=70) and not computes(H0=70, ns=0.96)
    assert computes(ns=0.96 + 1e-15, H0=70) and computes("other", ns=0.96, H0=70)
    request.addfinalizer(camb_cache._code.cache_clear)
    for owner, name, value in (
        (camb, "__version__", "9"),
        (camb_cache, "__version__", "9"),
        (camb.baseconfig, "CAMBL", __file__),
        (camb.config, "DoTensorNeutrinos", False),
    ):
        monkeypatch.setattr(owner, name, value)
        camb_cache._code.cache_clear()
        assert computes(ns=0.96, H0=70), name


@pytest.mark.parametrize("value", [__file__, len])
def test_a_setting_that_can_change_unseen_is_not_kept(folder, value):
    assert computes(model=value) and computes(model=value) and not folder.exists()


def test_a_damaged_file_is_replaced(folder):
    computes()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for place in range(0, len(whole), 37):
        for damaged in (whole[:place], whole[:place] + b"\xff" + whole[place + 1 :]):
            path.write_bytes(damaged)
            computes()
            assert not computes()


def test_a_folder_that_cannot_be_written_costs_one_warning(folder, caplog):
    folder.write_text("")
    assert computes() and computes()
    assert caplog.text.count(disk_cache.VARIABLE) == 1


def test_the_cache_can_be_off_and_is_otherwise_the_users(monkeypatch):
    monkeypatch.setenv(disk_cache.VARIABLE, "off")
    assert computes() and computes()
    monkeypatch.delenv(disk_cache.VARIABLE)
    assert "cobaya-deltamap" in disk_cache.cache_folder().parts


def test_parallel_writers_leave_whole_files_and_not_too_many(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_FILES", 20)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: computes(ns=n // 8), range(64)))
    assert len(list(folder.iterdir())) == 8 and not any(computes(ns=n) for n in range(8))
    assert all(computes(H0=n) for n in range(20)) and len(list(folder.iterdir())) == 20


def test_a_second_table_needs_no_run_of_camb_whatever_its_reach(monkeypatch):
    first = Emulator({}, ["tau", "As"], 1500)(tau=0.05, As=2e-9)
    for name in ("get_results", "get_transfer_functions"):
        monkeypatch.delattr(camb, name)
    second = Emulator({"tau": 0.07}, ["As", "tau"], 40)(tau=0.05, As=2e-9)
    for kind in ("lensed_scalar", "tensor"):
        np.testing.assert_allclose(second[kind], first[kind][:41], rtol=1e-12)
