"""What depends on the system or the build of Python stays in `bard/system`."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2] / "bard"
NAMES = re.compile(
    r"memfd_create|(list|get|set|remove)xattr|SEEK_(DATA|HOLE)|O_(NOATIME|PATH|TMPFILE|DIRECT)"
    r"|posix_f(advise|allocate)|f(data)?sync|syncfs|renameat2|sched_\w+|pidfd_\w+|mallopt|mknod"
    r"|p(read|write)v|pipe2|eventfd|splice|sendfile|copy_file_range|getrandom|prlimit|setrlimit"
    r"|TCP_(?!NODELAY)[A-Z_]+|TIOC\w+|ioctl|epoll|ENODATA|CLOCK_BOOTTIME|st_(birthtime|flags|gen)"
    r"|fork|ProcessPoolExecutor|ctypes|multiprocessing|termios|pyeclib"
)
# Paths that only Linux has, and SQL that needs more than SQLite 3.24.
TEXTS = re.compile(
    r"^/(?:proc|sys|dev/shm)/|\b(?:RETURNING|STRICT|MATERIALIZED|DROP COLUMN|(?:RIGHT|FULL) JOIN)\b"
    r"|ON CONFLICT DO UPDATE|\biif\("
)
# Modules that carry a fallback of their own.
ALLOWED = {"malloc.py": {"ctypes", "mallopt"}, "storage/owner/coding.py": {"pyeclib"}}


def unportable(source):
    found = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(attr=name) | ast.alias(name=name) | ast.ImportFrom(module=str(name)):
                found.update(filter(NAMES.fullmatch, name.split(".")))
            case ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(value=str(name)), *_]):
                found.update(filter(NAMES.fullmatch, [name]))
            case ast.Constant(value=str(text)):
                found.update(TEXTS.findall(text))
            case ast.Constant(value=bytes(data)):
                found.update(TEXTS.findall(data.decode("latin-1")))
    return found


def test_no_other_package_depends_on_the_system():
    modules = {path.relative_to(ROOT).as_posix(): path for path in ROOT.rglob("*.py")}
    found = {
        name: calls
        for name, path in modules.items()
        if not name.startswith("system/") and (calls := unportable(path.read_text()))
    }
    assert found == ALLOWED, "Put the call in bard/system, with a fallback."


@pytest.mark.parametrize(
    ("source", "culprit"),
    [
        ("os.fsync(fd)", "fsync"),
        ("from os import getxattr", "getxattr"),
        ("getattr(os, 'O_NOATIME', 0)", "O_NOATIME"),
        ("from multiprocessing.pool import Pool", "multiprocessing"),
        ("open(f'/proc/{pid}/stat')", "/proc/"),
        ("b'/proc/self/fd/%d' % fd", "/proc/"),
        ("db.execute(f'{query} RETURNING size')", "RETURNING"),
    ],
)
def test_a_planted_call_is_found(source, culprit):
    assert unportable(source) == {culprit}
