import errno
import os
import stat

import pytest

from jaxprice.files.atomic import make_folder, replacing


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_new_folders_then_the_file_then_its_new_name_are_synced(tmp_path, monkeypatch):
    path, synced = tmp_path / "a" / "b" / "save", []
    monkeypatch.setattr(os, "fsync", lambda at: synced.append((os.fstat(at).st_ino, path.exists())))
    make_folder(path.parent)
    with replacing(path) as file:
        file.write(b"new")
    order = [(tmp_path / "a", False), (tmp_path, False), (path, False), (path.parent, True)]
    assert synced == [(each.stat().st_ino, named) for each, named in order]


def test_a_file_system_that_cannot_sync_folders_still_saves(tmp_path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", sync)
    with replacing(tmp_path / "save") as file:
        file.write(b"new")
    assert (tmp_path / "save").read_bytes() == b"new"
