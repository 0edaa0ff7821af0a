import pytest


@pytest.mark.slow
def test_with_eleven_nodes_a_tree_survives_three_killed_storers_but_not_four(make_group, tree):
    group = make_group(11, settings=())
    group.bard("backup", tree)
    assert group.json("status")["backups"]["tolerates"] == 3
    group.kill("node2", "node3", "node4")
    group.assert_restores(tree)
    group.cluster("up")
    group.kill("node5", "node8", "node11")
    group.assert_restores(tree)
    group.kill("node2")
    group.bard("restore", "latest", "--target", tree.parent / "out", codes=[1])
