import os
import shutil

import pytest

from bard.lab.compare import differences


def relink(copy):
    (copy / "link").unlink()
    (copy / "link").symlink_to("elsewhere")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda copy: (copy / "file").write_bytes(b"datum"), "other bytes"),
        (lambda copy: (copy / "file").write_bytes(b"data+"), "other bytes"),
        (lambda copy: (copy / "file").chmod(0o700), "mode"),
        (lambda copy: os.utime(copy / "file", (1, 1)), "time"),
        (lambda copy: (copy / "file").unlink(), "No such file"),
        (lambda copy: (copy / "extra").touch(), "No such file"),
        (relink, "link target"),
    ],
)
def test_each_kind_of_difference_is_found(tmp_path, change, words):
    original, copy = tmp_path / "original", tmp_path / "copy"
    original.mkdir()
    (original / "file").write_bytes(b"data")
    (original / "link").symlink_to("file")
    shutil.copytree(original, copy, symlinks=True)
    assert list(differences(original, copy)) == []
    change(copy)
    shutil.copystat(original, copy)
    [found] = differences(original, copy)
    assert words in found
