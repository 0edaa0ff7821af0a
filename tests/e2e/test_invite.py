"""One person starts a group, and friends join it with a code each."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from bard.wire.kit import read_kit
from tests import needs
from tests.e2e.friends import Friends
from tests.e2e.internet import Internet, NoNamespaces
from tests.e2e.members import write_files

pytestmark = pytest.mark.slow


def states(report):
    return {one["name"]: one["state"] for one in report["members"]}


@pytest.fixture
def internet():
    try:
        with Internet() as made:
            yield made
    except NoNamespaces as error:
        pytest.skip(needs.unable(str(error)))


@pytest.fixture
def friends(tmp_path):
    """A group of one, `attic`, whose node runs."""
    with Friends(tmp_path) as made:
        made.found("attic", "--address", made.free_address())
        made.start("attic")
        yield made


def test_two_friends_start_with_one_code_and_grow_to_five(internet, tmp_path):
    names = ["attic", "barn", "cellar", "den", "eaves"]
    hosts = {name: internet.add_host(name) for name in names}
    internet.refuse_incoming("barn")
    files, soon = write_files(tmp_path / "files"), ("--set", "repair_after=2s")
    with Friends(tmp_path, internet) as friends:
        address = ("--address", f"{hosts['attic']}:7401")
        friends.bard("attic", "group", "start", "attic", "--kit", friends.kit("attic"), *address)
        friends.start("attic")
        (code,) = friends.bard("attic", "invite").stdout.splitlines()
        friends.join("barn", code, *soon)
        friends.start("barn")
        for name in ("barn", "attic"):
            friends.bard(name, "backup", files)
            friends.assert_restores(name, files)
        report = friends.wait_for("barn", lambda one: one["verdict"] == "safe")
        assert "full copy" in report["withstands"] and report["f"] == 0
        friends.stop("barn")
        friends.assert_restores("barn", files, "--kit", friends.kit("barn"))
        friends.start("barn")

        has_grown = Event()

        def keep_backing_up():
            count = 0
            while not has_grown.is_set():
                (files / f"new{(count := count + 1)}").write_text(str(count))
                friends.bard("barn", "backup", files)
            return count

        with ThreadPoolExecutor() as pool:
            backups = pool.submit(keep_backing_up)
            try:
                for name in names[2:]:
                    code = friends.bard("attic", "invite").stdout
                    friends.join(name, code, "--address", f"{hosts[name]}:7401")
                    friends.start(name)
                friends.wait_for("barn", lambda one: one["f"] == 1)
            finally:
                has_grown.set()
            assert backups.result() > 1
        report = friends.wait_for(
            "barn", lambda one: {code["k"] for code in one["backups"]["codes"]} == {3}
        )
        assert report["backups"]["tolerates"] == 1 and "malicious" in report["withstands"]
        friends.stop("barn", "cellar")
        friends.assert_restores("barn", files, "--kit", friends.kit("barn"))


def test_a_bad_code_is_refused_with_its_cause_and_leaves_nothing(friends):
    def invite(*options):
        return friends.bard("attic", "invite", *options).stdout.strip()

    expired, used, withdrawn, good = invite("--expires", "1s"), invite(), invite(), invite()
    friends.bard("attic", "invite", "--withdraw", withdrawn)
    friends.join("barn", used)
    time.sleep(1)
    mistyped = good[:40] + ("b" if good[40] == "a" else "a") + good[41:]
    for name, code, cause in [
        ("cellar", used, "has been used"),
        ("cellar", expired, "has expired"),
        ("cellar", withdrawn, "has been withdrawn"),
        ("cellar", mistyped, "mistyped"),
        ("cellar", good[:-9], "cut short"),
        ("Barn", good, "name Barn is taken"),
    ]:
        assert cause in friends.join(name, code, codes=(1,)).stderr
        assert not (friends.path / name).exists() and not friends.kit(name).exists()
    friends.join("cellar", f'> Try "{good[:60].upper()}\n> {good[60:]}" tonight')


def test_a_newcomer_counts_only_once_its_node_has_answered(friends, tmp_path):
    friends.join("barn", friends.bard("attic", "invite").stdout)
    assert states(friends.wait_for("attic", bool)) == {"attic": "active", "barn": "invited"}
    files = write_files(tmp_path / "files")
    assert "only member" in friends.bard("attic", "backup", files, codes=(1,)).stderr
    friends.stop("attic")
    friends.start("attic")
    friends.bard("attic", "invite")  # the log needs no vote from barn
    friends.start("barn")
    friends.wait_for("attic", lambda report: states(report)["barn"] == "active")
    friends.bard("attic", "backup", files)


def test_of_two_who_race_with_one_code_one_joins(friends):
    code = friends.bard("attic", "invite").stdout
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda name: friends.join(name, code, codes=(0, 1)), "bc"))
    assert sorted(one.returncode for one in results) == [0, 1]
    assert [(friends.path / name).exists() for name in "bc"] == [
        one.returncode == 0 for one in results
    ]
    assert len(json.loads(friends.bard("attic", "group", "show", "--json").stdout)["members"]) == 2


def test_a_join_that_was_cut_off_goes_on_from_its_kit(friends):
    code = friends.bard("attic", "invite").stdout
    friends.join("barn", code)
    (friends.path / "barn").rename(friends.path / "lost")
    friends.join("barn", code)
    friends.start("barn")
    friends.wait_for("attic", lambda report: states(report)["barn"] == "active")
    again = ("join", code, "--name", "barn", "--kit", friends.kit("barn"))
    assert "bard recover" in friends.bard("twin", *again, codes=(1,)).stderr


def test_without_an_open_port_invite_says_what_to_do(tmp_path):
    with Friends(tmp_path) as friends:
        assert "needs an open port" in friends.found("attic").stderr
        friends.start("attic")
        assert "let your friend start" in friends.bard("attic", "invite", codes=(1,)).stderr


def test_one_of_two_goes_on_when_the_other_is_gone_for_good(tmp_path):
    quick = ("--set", "turn_timeout=1s", "--set", "heartbeat=1s")
    files = write_files(tmp_path / "files")
    with Friends(tmp_path) as friends:
        friends.found("attic", "--address", friends.free_address(), *quick)
        friends.start("attic")
        for name in ("barn", "cellar"):
            friends.join(name, friends.bard("attic", "invite").stdout)
            friends.start(name)
            friends.bard(name, "backup", files)
            if name == "barn":
                friends.stop("barn")
                friends.wait_for("attic", lambda report: report["log"]["stalled"])
                friends.bard("attic", "group", "rescue", "--without", "barn", "--yes")
        friends.assert_restores("cellar", files)


def test_a_founder_that_has_lost_its_database_starts_no_second_log(friends):
    friends.stop("attic")
    for path in (friends.path / "attic").glob("state.db*"):
        path.unlink()
    for _ in range(2):
        assert "bard recover" in friends.bard("attic", "node", "run", codes=(1,)).stderr


def test_a_kit_doubts_while_the_only_holder_of_early_backups_is_off(friends, tmp_path):
    friends.join(
        "barn", friends.bard("attic", "invite").stdout, "--address", friends.free_address()
    )
    friends.start("barn")
    friends.bard("barn", "backup", write_files(tmp_path / "files"))
    address, code = friends.free_address(), friends.bard("attic", "invite").stdout
    friends.join("cellar", code, "--address", address)
    friends.start("cellar")
    friends.bard("cellar", "backup", tmp_path / "files")
    friends.stop("barn", "attic")
    kit = ("--kit", friends.kit("barn"), "--peer", address)
    assert "attic" in friends.bard("other", "snapshots", *kit, codes=(3,)).stderr


def test_the_founders_first_kit_restores_after_its_machine_has_died(friends, tmp_path):
    inviting, files = friends.bard("attic", "invite"), write_files(tmp_path / "files")
    assert "KNOWS NO OTHER MEMBER" in inviting.stderr
    friends.join("barn", inviting.stdout, "--address", friends.free_address())
    findings = json.loads(friends.bard("attic", "doctor", "--json", codes=(0, 3)).stdout)[
        "findings"
    ]
    advice = " ".join(one["text"] for one in findings if one["is_advice"])
    assert "authority's key lies in this home" in advice and "node of barn to run" in advice
    assert not any("answer" in one["text"] for one in findings)
    friends.start("barn")
    friends.wait_for("attic", lambda report: states(report)["barn"] == "active")
    friends.bard("attic", "backup", files)
    friends.wait_for("attic", lambda _: read_kit(friends.kit("attic")).contacts)
    friends.stop("attic")
    friends.assert_restores("elsewhere", files, "--kit", friends.kit("attic"))


def test_a_founder_whose_kit_is_put_away_is_told_until_it_is_refreshed(friends, tmp_path):
    def asks_for_refresh(report):
        return any("bard kit refresh" in one for one in report["attention"])

    kit = friends.kit("attic").rename(tmp_path / "stick.kit")
    code = friends.bard("attic", "invite").stdout
    friends.join("barn", code, "--address", friends.free_address())
    friends.start("barn")
    friends.wait_for("attic", asks_for_refresh)
    assert "lists 1 other member" in friends.bard("attic", "kit", "refresh", kit).stderr
    assert not asks_for_refresh(friends.wait_for("attic", bool))
    assert not friends.kit("attic").exists()
