from tests.e2e.members import write_files


def problems(report):
    return [one["text"] for one in report["findings"] if not one["ok"]]


def test_the_doctor_finds_a_sound_group_sound_and_then_what_is_wrong(make_group, tmp_path):
    group = make_group(5, ["turn_timeout=2s", "contribution=100MiB"])
    group.bard("backup", write_files(tmp_path / "files"))
    kits = group.path / "kits"
    text = group.bard("doctor", "--kit", kits / "node1.kit").stdout
    for words in ("Every member answers", "can dial this node", "clocks agree", "renews them"):
        assert words in text
    assert "present address of 4 members" in text

    group.kill("node4")
    group.bard("doctor", codes=(3,))
    assert problems(group.json("doctor", "--kit", kits / "node2.kit")) == [
        "Verdict: at-risk.",
        "No answer from node4.",
        f"{kits}/node2.kit is the kit of node2.",
    ]
