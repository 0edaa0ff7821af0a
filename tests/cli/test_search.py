import os
import subprocess
from pathlib import Path


def test_find_and_diff_report_as_text_and_as_json(bard):
    first = bard("backup", "photos", "--json").json["id"]
    os.rename("photos/2024/cat.jpg", "photos/2024/\udcff.jpg")
    second = bard("backup", "photos", "--json").json["id"]
    found = bard("find", "-i", "*.JPG", "--json").json
    assert [(one["snapshot"], one["path"]) for one in found] == [
        (first, "photos/2024/cat.jpg"),
        (second, "photos/2024/\\xff.jpg"),
    ]
    assert bard("find", "cat.jpg").out.startswith(first[:8])
    assert "Nothing matches" in bard("find", "cat.jpg", "--snapshot", "latest").err
    assert bard("diff", first, "latest").out.splitlines() == [
        "- photos/2024/cat.jpg",
        "+ photos/2024/\\xff.jpg",
        "1 added, 1 removed.",
    ]
    assert [one["change"] for one in bard("diff", first, second, "--json").json] == [
        "removed",
        "added",
    ]
    assert bard("diff", first, first).out == "No differences.\n"


def test_dump_gives_a_file_or_a_tar_and_explains_anything_else(bard):
    Path("photos/link").symlink_to("notes.tmp")
    bard("backup", "photos")
    assert bard("dump", "latest", "/photos/2024/cat.jpg").out == "cat"
    tar = bard("dump", "latest", "photos/2024").out.encode()
    listed = subprocess.run(["tar", "-tf-"], input=tar, capture_output=True, check=True).stdout
    assert listed.split() == [b"photos/2024/", b"photos/2024/cat.jpg"]
    assert "is a symlink" in bard("dump", "latest", "photos/link", code=1).err
    assert "has no photos/gone" in bard("dump", "latest", "photos/gone", code=1).err


def test_every_command_copes_with_1500_nested_folders(bard):
    first = bard("backup", "photos", "--json").json["id"]
    fd = os.open("photos", os.O_RDONLY)
    for name in ["deep"] * 1499 + ["bottom"]:
        os.mkdir(name, dir_fd=fd)
        fd, parent = os.open(name, os.O_RDONLY, dir_fd=fd), fd
        os.close(parent)
    os.close(fd)
    try:
        bard("backup", "photos")
    finally:
        subprocess.run(["rm", "-rf", "photos/deep"], check=True)  # Python's rmtree is recursive.
    path = "photos/" + "deep/" * 1499 + "bottom"
    assert [one["path"] for one in bard("find", "bottom", "--json").json] == [path]
    assert bard("diff", first, "latest").out.endswith("1,500 added.\n")
    assert path in bard("dump", "latest", path).out
    bard("forget", first, "--prune")
    assert bard("ls", "latest", path).out == f"{path}\n"
