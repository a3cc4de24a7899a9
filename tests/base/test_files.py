import errno

import pytest

from seqmodels.base.errors import FileError
from seqmodels.base.files import cache_folder, write_atomically


@pytest.mark.parametrize("durable", [False, True])
def test_an_atomically_written_file_appears_only_when_complete(tmp_path, durable):
    path = tmp_path / "new" / "a.npy"
    with write_atomically(path, durable) as temporary:
        temporary.write_text("whole")
        assert temporary.suffix == ".npy" and not path.exists()
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "whole"


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(FileError, match="No space left"), write_atomically(path) as temporary:
        temporary.write_text("ha")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_an_unwritable_cache_is_replaced_by_one_temporary_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path / "cache"))
    assert cache_folder() == tmp_path / "cache"
    (tmp_path / "file").touch()
    monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path / "file" / "cache"))
    (cache_folder() / "entry").touch()
    assert (cache_folder() / "entry").exists()
    assert caplog.text.count("SEQMODELS_CACHE") == 1
