def kinds(entries):
    return {command["kind"] for entry in entries for command in entry["commands"]}


def assert_same_log(group, names, height):
    def log(name):
        return [entry for entry in group.json("log", member=name) if entry["height"] <= height]

    expected = log(names[0])
    assert expected[-1]["height"] == height
    for name in names[1:]:
        group.wait_for(lambda name=name: len(log(name)) == len(expected))
        assert log(name) == expected


def test_all_nodes_show_one_log_with_the_vows_and_summaries_of_a_backup(group, tree):
    start = group.json("status")["height"]
    group.bard("backup", tree)
    group.wait_for(lambda: {"vow", "summary"} <= kinds(group.json("log", "--from", start)))
    assert_same_log(group, group.names, group.json("log")[-1]["height"])
    assert "vow" in group.bard("log").stdout


def test_the_log_advances_with_one_node_dead_and_that_node_catches_up(group):
    group.kill("node3")
    goal = group.json("status")["height"] + len(group.names) + 1  # past the dead node's turn
    group.wait_for(lambda: group.json("log", "--from", goal))
    group.cluster("start", "node3")
    assert_same_log(group, group.names, goal)


def test_status_says_what_the_backups_can_lose_and_who_is_away(group, tree):
    group.bard("backup", tree)
    report = group.json("status")
    assert (report["member"], report["backups"]["tolerates"]) == ("node1", 1)
    assert report["peer_address"].startswith("127.0.0.1:")
    assert report["api_url"].startswith("http://127.0.0.1:")
    assert "can lose any 1 more member" in group.bard("status", codes=[0, 3]).stdout
    group.kill("node4")
    group.wait_for(lambda: group.json("status")["members"][3]["state"] == "away")
    assert "cannot lose another member" in group.bard("status", codes=[3]).stdout
