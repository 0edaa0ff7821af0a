from pathlib import Path

import pytest

from bard.client.spellings import UnusedLimit, parse_file_size, parse_span, parse_unused_limit
from bard.errors import BardError

BACKUPS = [
    "photos -H laptop --tag a,b",
    "photos docs -H desktop --tag a",
    "--stdin-from-command --stdin-filename db.sql -H server --tag b --tag c -- echo rows",
    "docs -H server",
]


@pytest.fixture
def made(bard):
    Path("docs").mkdir()
    return [bard("backup", "--json", *words.split()).json["id"] for words in BACKUPS]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--host laptop", [0]),
        ("-H laptop -H desktop", [0, 1]),
        ("--tag a,b", [0]),
        ("--tag a --tag c", [0, 1, 2]),
        ("--tag=", [3]),
        ("--path photos/", [0, 1]),
        ("--path {cwd}/photos --path docs", [1]),
        ("--path /db.sql", [2]),
        ("--host server --tag b", [2]),
    ],
)
def test_filters_narrow_the_list_and_latest(bard, made, flags, expected):
    flags = flags.format(cwd=Path.cwd()).split()
    listed = bard("snapshots", "--json", *flags).json
    assert [one["id"] for one in listed] == [made[number] for number in expected]
    assert bard("restore", "latest", "-t", "out", "--json", *flags).json["id"] == listed[-1]["id"]


def test_every_command_that_takes_latest_takes_the_filters(bard, made):
    assert bard("ls", "latest", "--tag", "c").out == "db.sql\n"
    assert bard("dump", "latest", "db.sql", "--path", "db.sql").out == "rows\n"
    assert bard("diff", made[0], "latest", "-H", "laptop").out == "No differences.\n"
    assert bard("find", "cat.jpg", "-s", "latest", "-H", "laptop").out.startswith(made[0][:8])
    assert bard("forget", "latest", "--host", "desktop", "--json").json["removed"] == [made[1]]
    assert "No snapshot has" in bard("ls", "latest", "-H", "desktop", code=1).err


def test_a_path_is_taken_from_the_current_folder_before_it_is_taken_as_stored(
    bard, made, monkeypatch
):
    Path("elsewhere/photos").mkdir(parents=True)
    monkeypatch.chdir("elsewhere")
    bard("backup", "photos")
    monkeypatch.chdir("..")
    assert "cat.jpg" in bard("ls", "latest", "--path", "photos").out
    monkeypatch.chdir("docs")
    assert bard("ls", "latest", "--path", "photos").out == "photos\n"


def test_an_older_match_is_not_called_latest_while_a_newer_snapshot_is_unreadable(
    bard, made, store
):
    store.path_of(store.list("snapshot/")[-1].name).write_bytes(b"rot")
    assert made[3][:8] in bard("ls", "latest", "-H", "server", code=1).err


def test_sizes_are_spelt_as_in_restic_too():
    sizes = [parse_file_size(text) for text in ("10", "2k", "1M", "1MB", "1GiB")]
    assert sizes == [10, 2048, 1 << 20, 10**6, 1 << 30]
    assert parse_unused_limit("1K") == UnusedLimit(size=1024)


@pytest.mark.parametrize("text", ["", "0d", "30", "1.5m", "-1d", "6 months", "1d2"])
def test_a_length_of_time_that_is_unclear_is_refused(text):
    with pytest.raises(BardError, match="not a length of time"):
        parse_span(text)
