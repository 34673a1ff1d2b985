"""An output that cannot be written is refused before the work."""

import errno
import tempfile

import pytest

from cobaya_deltamap import InputError, prepare


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("file/new/out", "file is a file"),
        ("link", "link is a broken link"),
        ("new/" + "x" * 300, "cannot be written: File name too long"),
        ("new/out", "survey.yaml does not exist"),
    ],
)
def test_the_folder_is_tried_before_the_survey_is_read(tmp_path, out, message):
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to("nowhere")
    with pytest.raises(InputError, match=message):
        prepare(tmp_path / "survey.yaml", out=tmp_path / out)
    assert {each.name for each in tmp_path.iterdir()} == {"file", "link"}


def test_a_read_only_disk(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    with pytest.raises(InputError, match="out cannot be written: Read-only"):
        prepare(tmp_path / "survey.yaml", out=tmp_path / "out")
