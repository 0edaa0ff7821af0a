import os


def test_a_tree_comes_back_with_any_one_storer_killed(group, tree):
    group.bard("backup", tree)
    for name in group.names[1:]:
        group.kill(name)
        group.assert_restores(tree)
        group.cluster("start", name)


def test_a_tree_comes_back_after_the_whole_group_was_down(group, tree):
    group.bard("backup", tree)
    group.cluster("down")
    group.cluster("up")
    group.assert_restores(tree)


def test_random_data_costs_under_1_4_times_its_size_and_a_repeat_almost_nothing(group, tmp_path):
    size = 16 << 20
    (tmp_path / "noise").write_bytes(os.urandom(size))
    before = group.shard_bytes()
    group.bard("backup", tmp_path)
    first = group.shard_bytes()
    group.bard("backup", tmp_path)
    assert 4 / 3 * size <= first - before < 1.4 * size
    assert group.shard_bytes() - first < size / 500


def test_no_name_or_content_is_found_in_another_members_home(group, tmp_path):
    content = os.urandom(1 << 20)  # it does not compress, so only encryption can hide it
    (tmp_path / "letter-to-my-doctor.txt").write_bytes(content)
    before = group.shard_bytes()
    group.bard("backup", tmp_path)
    assert group.shard_bytes() - before > len(content)
    secrets = [b"letter-to-my-doctor", *(content[at : at + 16] for at in range(0, 1 << 20, 99_991))]
    group.cluster("down")
    for name in group.names[1:]:
        for path in group.home(name).path.rglob("*"):
            held = os.fsencode(path) + (path.read_bytes() if path.is_file() else b"")
            assert not any(secret in held for secret in secrets), path


def test_with_too_few_peers_a_backup_names_the_missing_and_loses_nothing(group, tree, tmp_path):
    group.bard("backup", tree)
    snapshots = group.json("snapshots")
    (tmp_path / "new").write_bytes(os.urandom(1000))
    group.kill("node2", "node3", "node5")
    error = group.bard("backup", tmp_path / "new", codes=[1]).stderr
    assert all(name in error for name in ("node2", "node3", "node5")), error
    group.cluster("up")
    assert group.json("snapshots") == snapshots
    group.assert_restores(tree)


def test_each_common_mistake_gets_one_line_and_loses_nothing(group, tree, tmp_path):
    def refusal(*arguments):
        [line] = group.bard(*arguments, codes=[1]).stderr.splitlines()
        return line

    group.bard("backup", tree)
    snapshots = group.json("snapshots")
    assert "nowhere" in refusal("backup", tmp_path / "nowhere")
    assert "ffff0000" in refusal("restore", "ffff0000", "--target", tmp_path / "out")
    group.cluster("stop", "node1")
    for command in (["backup", tree], ["snapshots"], ["status"]):
        assert f"not running: start it with `bard cluster start {group.path}" in refusal(*command)
    group.cluster("start", "node1")
    assert group.json("snapshots") == snapshots
    group.assert_restores(tree)
