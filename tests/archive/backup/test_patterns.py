import os
import random
import subprocess
from pathlib import Path

import pytest

from bard.archive.backup.patterns import read_patterns
from bard.archive.globs import Glob
from bard.archive.stores.memory import MemoryStore
from tests import needs

NAMES = ["a", "b", "ab", "B", "1", "a.o", "1.o", "a b", "a ", "[a]", "*", "!a", "-", "\xe9", "a\nb"]
PIECES = [
    *(
        "a",
        "b",
        "ab",
        "1",
        ".o",
        "*",
        "*",
        "?",
        "??",
        "\xe9",
        "a b",
        "a\\ ",
        "\\*",
        "\\!a",
        "\\[a]",
    ),
    *("[ab]", "[!a]", "[^b]", "[a-c]", "[b-a]", "[]a]", "[a-]", "[\\]-b]", "[+-9]", "[[a]", "[a"),
    *("[[:digit:]]", "[![:alpha:]]", "[[:upper:][:punct:]]", "[[:space:]-a]", "[[:no:]]", "[[:a]"),
]
COMPOSED, DECOMPOSED = "caf\xe9", "cafe\u0301"


def grow(draw, folder, depth):
    for name in draw.sample(NAMES, 6):
        if depth and draw.random() < 0.5:
            (folder / name).mkdir()
            grow(draw, folder / name, depth - 1)
        else:
            (folder / name).touch()


def draw_pattern(draw):
    def name():
        text = "".join(draw.choices(PIECES, k=draw.choice([1, 1, 1, 2, 3])))
        # Releases of git disagree on two stars that are not a whole name.
        return draw.choice(
            ["**", "*", "*" if "**" in text else text, "*" if "**" in text else text]
        )

    path = "/".join(name() for _ in range(draw.choice([1, 1, 2, 2, 3])))
    start, end = draw.choice(["", "", "/", "!", "!/"]), draw.choice(["", "", "/", " "])
    return start + path + end


def ignored_by_git(paths):
    command = ["git", "--git-dir=../git", "--work-tree=.", "-c", "core.excludesFile=../patterns"]
    result = subprocess.run(
        [*command, "check-ignore", "--no-index", "-z", "--stdin"],
        input=b"\0".join(b"./" + path for path in paths),
        capture_output=True,
    )
    assert result.returncode in (0, 1), result.stderr
    return {path.removeprefix(b"./") for path in result.stdout.split(b"\0") if path}


@needs.tools("git")
@pytest.mark.parametrize("seed", range(4))
def test_a_backup_leaves_out_what_git_ignores(rig, monkeypatch, seed):
    draw = random.Random(seed)
    subprocess.run(["git", "init", "-q", "--bare", "git"], check=True)
    grow(draw, Path("src"), 3)
    rig.store, rig.cache = MemoryStore(), None
    monkeypatch.chdir("src")
    paths = {os.fsencode(path) for path in Path().rglob("*")}
    outcomes = set()
    for _ in range(40):
        patterns = [draw_pattern(draw) for _ in range(draw.randint(1, 5))]
        # One from the root might name an absolute path, which git knows nothing of.
        patterns = [one for one in patterns if one.count("/") < len(Path.cwd().parts)]
        Path("../patterns").write_bytes(os.fsencode("\n".join(patterns) + "\n"))
        rig.backup(".", excludes=read_patterns(Path("../patterns")))
        left_out = paths - rig.entries().keys()
        assert left_out == ignored_by_git(paths), patterns
        outcomes.add(frozenset(left_out))
    assert len(outcomes) > 10


def left_out(rig, names, patterns):
    for name in names:
        rig.write(name)
    rig.backup(excludes=patterns)
    return {name for name in names if os.fsencode(f"src/{name}") not in rig.entries()}


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["notes/**", "!notes/keep.txt"], {"notes/a.txt"}),
        (["build/**/"], {"build/sub/b"}),
        (["*.o", "!/lib/"], {"lib/c.o"}),
        (["[[:digit:]].log"], {"1.log"}),
        (["**/src/**"], set()),
        (["src/**", "!src/1.log", "!*/", "!*.txt"], {"build/a", "build/sub/b", "lib/c.o"}),
    ],
)
def test_folders_and_negations_combine_as_in_git(rig, patterns, expected):
    names = ["notes/keep.txt", "notes/a.txt", "build/a", "build/sub/b", "lib/c.o", "1.log"]
    assert left_out(rig, names, patterns) == expected


@pytest.mark.parametrize(
    "typed",
    [
        "  {}",
        "\t{}\t",
        "\xa0{}\u200b",
        '"{}"',
        " '{}' ",
        "\u201c{}\u201d",
        "\u201e{}\u201c",
        "~/src/{}",
        '"~/src/{}/"',
        "./{}",
        "$HOME/src/{}",
        "${{HOME}}/src/{}",
    ],
)
def test_a_pattern_as_people_type_it_has_the_clean_ones_result(rig, monkeypatch, typed):
    monkeypatch.setenv("HOME", os.getcwd())
    lines = ["  # a comment", typed.format("my files"), "$RECYCLE.BIN", "~$*"]
    Path("patterns").write_bytes("\n".join(lines).encode())
    names = ["my files/a", "$RECYCLE.BIN/a", "~$draft", "kept"]
    assert left_out(rig, names, read_patterns(Path("patterns"))) == set(names[:3])
    assert not rig.observer.notices


@pytest.mark.parametrize("pattern", [COMPOSED, DECOMPOSED, f"/{DECOMPOSED}"])
def test_an_accent_matches_however_it_is_composed(rig, pattern):
    assert left_out(rig, [COMPOSED, DECOMPOSED, "cafe"], [pattern]) == {COMPOSED, DECOMPOSED}


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("*.o # objects", "comment"),
        ("lib\\a.o", "backslash"),
        ("*.{o,a}", "of its own"),
        ("*.o *.a", "of its own"),
        ('"*.o', "quotation"),
        ("$NOWHERE/lib", "variables"),
        ("[a.o", "never closed"),
        ("[[:letter:]].o", "no class"),
    ],
)
def test_a_slip_gets_a_warning_with_its_cause(rig, pattern, cause):
    assert not left_out(rig, ["lib/a.o"], [pattern])
    (warning,) = rig.observer.notices
    assert cause in warning


def test_many_stars_do_not_take_for_ever():
    assert not Glob(b"*a" * 40 + b"*b").matches(b"a" * 200)
