from pathlib import Path


def ids(bard):
    return [one["id"] for one in bard("snapshots", "--json").json]


def test_forget_tries_its_rules_dry_and_then_gives_the_space_back(bard, store):
    Path("photos/large").write_bytes(bytes(range(256)) * 100)
    bard("backup", "photos")
    Path("photos/large").unlink()
    bard("backup", "photos")
    (old, new), before = ids(bard), store.list("")
    dry = bard("forget", "--keep-last", "1", "--prune", "--dry-run").out
    assert f"keep (last)  {new[:8]}" in dry and "would free" in dry and store.list("") == before
    report = bard("forget", "--keep-last", "1", "--prune", "--json").json
    assert (report["removed"], report["kept"]) == ([old], [{"id": new, "reasons": ["last"]}])
    assert report["prune"]["freed_bytes"] > 0 and ids(bard) == [new]
    assert bard("prune").out == "Nothing to prune.\n"


def test_one_wrong_id_or_a_misspelt_tag_forgets_nothing(bard):
    for _ in range(2):
        bard("backup", "photos", "--tag", "yearly")
    before = ids(bard)
    assert "no snapshot" in bard("forget", before[0], "beefy", code=1).err
    assert "spelling" in bard("forget", "--keep-tag", "yaerly", code=1).err
    assert ids(bard) == before


def test_an_unreadable_snapshot_goes_only_by_its_id(bard, store):
    damaged = bard("backup", "photos", "--json").json["id"]
    bard("backup", "photos")
    store.path_of(store.list("snapshot/")[0].name).write_bytes(b"rot")
    bard("forget", "--keep-last", "1", code=1)
    assert len(store.list("snapshot/")) == 2
    bard("forget", damaged[:8])
    assert len(ids(bard)) == 1
