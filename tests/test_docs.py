"""The manual against the repository: links, paths, the contents and the generated reference.

Each check returns its complaints about a tree, so that a small broken tree can show it failing.
"""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from urllib.parse import unquote

import click
import pytest

from scripts import cli_reference

ROOT = Path(__file__).parents[1]
FOLDERS = ("bard", "benchmarks", "deploy", "docs", "examples", "scripts", "tests", ".ci")
# These name pages that are made up, or that an earlier release had.
EXEMPT = ("tests/test_docs.py", "tests/released/")

FENCE = re.compile(r"^ *```.*?^ *```$", re.DOTALL | re.MULTILINE)
SPAN = re.compile(r"`[^`]+`")
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)", re.MULTILINE)
PATH = re.compile(r"(?<![\w./~$-])([\w.]+)/[\w./*-]*")
DOCS_PATH = re.compile(r"(?<![\w./-])docs/[\w./-]*\w(?:#[\w-]+)?")


def read(path):
    return path.read_text(encoding="utf-8", errors="replace")


def pages(root):
    return sorted([*root.glob("*.md"), *root.glob("docs/**/*.md")])


def anchors(page):
    """The anchors of a page's headings, as GitHub makes them."""
    headings = re.findall(r"^#+ +(.*)", FENCE.sub("", read(page)), re.MULTILINE)
    titles = (re.sub(r"\]\([^)]*\)", "", heading).strip().lower() for heading in headings)
    slugs = Counter(re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles)
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def links(page):
    """The targets of a page's relative links and images."""
    prose = SPAN.sub("code", FENCE.sub("", read(page)))
    targets = (inline or defined for inline, defined in LINK.findall(prose))
    return [unquote(target) for target in targets if not re.match(r"[a-z]+:", target)]


def leads_somewhere(target, folder, page=None):
    name, _, anchor = target.partition("#")
    path = folder / name if name else page
    return path.exists() and (not anchor or (path.suffix == ".md" and anchor in anchors(path)))


def broken_links(root):
    return [
        f"{page.relative_to(root)}: {target}"
        for page in pages(root)
        for target in links(page)
        if not leads_somewhere(target, page.parent, page)
    ]


def missing_paths(root):
    """Paths in code spans and blocks that match no file. A module's may leave out `bard/`."""
    missing = []
    for page in pages(root):
        text = read(page)
        code = "\n".join([*FENCE.findall(text), *SPAN.findall(FENCE.sub("", text))])
        for match in PATH.finditer(code):
            path, top = match[0].rstrip("./"), match[1]
            is_module = path.endswith(".py") and (root / "bard" / top).is_dir()
            base = root if top in FOLDERS else root / "bard" if is_module else None
            if base and not any(base.glob(path)):
                missing.append(f"{page.relative_to(root)}: {path}")
    return missing


def missing_pages(root):
    """Paths below `docs/` that source files name and that lead nowhere."""
    below = (path for name in FOLDERS if name != "docs" for path in (root / name).rglob("*"))
    return [
        f"{path.relative_to(root)}: {target}"
        for path in sorted([*root.glob("*.yml"), *root.glob("*.toml"), *below])
        if path.is_file() and path.suffix not in (".pyc", ".xz")
        if not path.relative_to(root).as_posix().startswith(EXEMPT)
        for target in DOCS_PATH.findall(read(path))
        if not leads_somewhere(target, root)
    ]


def unlisted_pages(root):
    contents = root / "docs/README.md"
    listed = {(contents.parent / one.partition("#")[0]).resolve() for one in links(contents)}
    listed |= {contents.resolve(), (root / "README.md").resolve()}
    return [str(page.relative_to(root)) for page in pages(root) if page.resolve() not in listed]


CHECKS = [broken_links, missing_paths, missing_pages, unlisted_pages]


@pytest.mark.parametrize("check", CHECKS)
def test_the_manual_has_no(check):
    assert check(ROOT) == []


SOUND_TREE = {
    "README.md": "[Manual](docs/README.md), [elsewhere](https://example.org), `[not](a-link)`\n",
    "docs/README.md": "# Manual\n[Use](use.md#the-bard-command), [again](use.md#twice-1)\n",
    "docs/use.md": (
        "# The `bard` command\n## Twice\n## Twice\n[Up](#twice)\n"
        "`bard/rsm/*.py`, `rsm/log.py`, `out/docs/x`\n```sh\n# Comment\n```\n"
    ),
    "bard/rsm/log.py": '"""See docs/use.md."""\n',
}


@pytest.mark.parametrize(
    ("check", "file", "addition", "complaint"),
    [
        (broken_links, "README.md", "[x](docs/gone.md)", "README.md: docs/gone.md"),
        (broken_links, "README.md", "![x](gone.png)", "README.md: gone.png"),
        (broken_links, "README.md", "[x]: gone.md", "README.md: gone.md"),
        (broken_links, "README.md", "[`x`](docs/use.md#gone)", "README.md: docs/use.md#gone"),
        (broken_links, "docs/use.md", "[x](#comment)", "docs/use.md: #comment"),
        (missing_paths, "README.md", "`bard/gone.py`", "README.md: bard/gone.py"),
        (missing_paths, "README.md", "`rsm/gone.py`", "README.md: rsm/gone.py"),
        (missing_paths, "README.md", "`tests/test_*.py`", "README.md: tests/test_*.py"),
        (missing_paths, "README.md", "```sh\nscripts/gone -q\n```", "README.md: scripts/gone"),
        (missing_pages, "bard/rsm/log.py", "# docs/gone.md.", "bard/rsm/log.py: docs/gone.md"),
        (missing_pages, "compose.yml", "# docs/use.md#gone", "compose.yml: docs/use.md#gone"),
        (unlisted_pages, "docs/new.md", "# New", "docs/new.md"),
    ],
)
def test_each_check_finds_a_planted_mistake(tmp_path, check, file, addition, complaint):
    for name, text in SOUND_TREE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [one(tmp_path) for one in CHECKS] == [[]] * len(CHECKS)
    (tmp_path / file).write_text(f"{SOUND_TREE.get(file, '')}{addition}\n")
    assert check(tmp_path) == [complaint]


def test_the_command_reference_is_current():
    assert read(cli_reference.PAGE) == cli_reference.render(), "Run scripts/make-cli-reference."


def test_a_new_option_makes_the_command_reference_stale(monkeypatch):
    before, root = cli_reference.render(), cli_reference.bard
    option = click.Option(["--colour"], type=click.Choice(["on", "off"]), help="Like --home *.")
    monkeypatch.setattr(root, "params", [*root.params, option])
    added = set(cli_reference.render().splitlines()) - set(before.splitlines())
    assert added == {r"| `--colour on\|off` | Like `--home` \*. |"}


def test_the_command_reference_is_the_same_on_another_machine(tmp_path):
    program = (
        "import os; os.cpu_count = lambda: 77\n"
        "from scripts import cli_reference; print(ascii(cli_reference.render()))"
    )
    other = {"COLUMNS": "30", "LC_ALL": "C", "HOME": str(tmp_path), "PYTHONHASHSEED": "1"}
    command = [sys.executable, "-c", program]
    printed = subprocess.check_output(command, cwd=ROOT, env=os.environ | other, text=True)
    assert printed.strip() == ascii(cli_reference.render())
