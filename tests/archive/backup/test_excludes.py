import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.archive.backup.excludes import Excludes
from bard.archive.backup.patterns import read_patterns
from bard.errors import BardError

FILES = {"a.log", "keep.log", "build/out", "lib/build", "lib/b.log", "lib/src/code", "#draft#"}


@pytest.mark.parametrize(
    ("patterns", "left_out"),
    [
        (["*.log"], {"a.log", "keep.log", "lib/b.log"}),
        (["*.log", "!keep.log"], {"a.log", "lib/b.log"}),
        (["*.log", "!lib"], {"a.log", "keep.log", "lib/b.log"}),
        (["build"], {"build/out", "lib/build"}),
        (["build/"], {"build/out"}),
        (["/build"], {"build/out"}),
        (["src/lib/*.log"], {"lib/b.log"}),
        (["{cwd}/src/lib/build"], {"lib/build"}),
        (["src"], {"lib/src/code"}),
        (["**/src"], {"lib/src/code"}),
        (["/*", "!/build"], FILES - {"build/out"}),
        (["#*#"], {"#draft#"}),
    ],
)
def test_patterns_leave_out_what_they_match(rig, patterns, left_out):
    for name in FILES:
        rig.write(name)
    rig.backup(excludes=[pattern.format(cwd=Path.cwd()) for pattern in patterns])
    saved = rig.entries()
    assert {name for name in FILES if f"src/{name}".encode() not in saved} == left_out
    assert not rig.observer.notices


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_exclude_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "excludes"
    path.write_bytes("*.log\r\n\r\n  \r\n# comment\r\ncaf\xe9\r\n".encode(encoding))
    assert read_patterns(path) == ["*.log", "caf\xe9"]


@pytest.mark.parametrize("pattern", ["", "  ", "!", "trailing\\"])
def test_an_empty_or_broken_pattern_is_refused(pattern):
    with pytest.raises(BardError, match="exclude pattern"):
        Excludes([pattern])


def test_an_anchored_pattern_that_matches_nothing_gets_a_warning(rig):
    rig.write("build/out")
    rig.backup(excludes=["/biuld", "*.tmp"])
    assert rig.observer.notices == ['The pattern "/biuld" matched nothing.']


def test_marked_folders_keep_only_their_marker_and_large_files_stay_out(rig):
    rig.write("cache/CACHEDIR.TAG", b"Signature: 8a477f597d28d172789f06886806bc55\n")
    rig.write("forged/CACHEDIR.TAG", b"something else")
    rig.write("private/.nobackup")
    for name in ("cache/file", "forged/file", "private/file"):
        rig.write(name)
    rig.write("large", bytes(101))
    rig.backup(exclude_caches=True, exclude_if_present=[".nobackup"], exclude_larger_than=100)
    assert [path for path, entry in rig.entries().items() if entry.type == "file"] == [
        b"src/cache/CACHEDIR.TAG",
        b"src/forged/CACHEDIR.TAG",
        b"src/forged/file",
        b"src/private/.nobackup",
    ]


def test_another_file_system_is_saved_empty_unless_it_is_named_too(rig, monkeypatch):
    rig.write("mount/file")
    real_lstat, mount = os.lstat, os.stat("src/mount").st_ino

    def lstat(*arguments, **options):
        status = real_lstat(*arguments, **options)
        fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**fields | {"st_dev": status.st_dev + (status.st_ino == mount)})

    monkeypatch.setattr(os, "lstat", lstat)
    rig.backup(one_file_system=True)
    assert list(rig.entries()) == [b"src", b"src/mount"]
    rig.backup("src", "src/mount", one_file_system=True)
    assert b"src/mount/file" in rig.entries()


def test_lists_match_utf8_names_in_an_ascii_locale(tmp_path):
    (tmp_path / "list").write_bytes("caf\xe9\n".encode())
    code = (
        "import os, pathlib; from bard.archive.backup.sources import read_path_list;"
        "print(os.fsencode(*read_path_list(pathlib.Path('list'))))"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=ascii_only)
    assert output == b"b'caf\\xc3\\xa9'\n"
