import pytest

from bard.lab.protocols.register.client import Client
from bard.lab.protocols.register.history import Operation, irregular_reads
from bard.lab.protocols.register.messages import CLIENTS, WriteAck
from bard.lab.protocols.register.server import Server
from bard.lab.rounds.scenarios import build
from bard.lab.rounds.sim import simulate
from tests.lab.protocols.lab import broken, run, setup, study

VARIANTS = ["register", "register-cv", "register-hash"]
every_variant = pytest.mark.parametrize("scenario", VARIANTS)


@pytest.mark.parametrize(
    ("value", "began", "ended", "is_regular"),
    [
        (None, 0, 1, True),
        (None, 4, 5, False),
        ("a", 4, 5, True),
        ("b", 4, 5, False),
        ("a", 7, 9, True),
        ("b", 7, 7, True),
        ("a", 9, 10, False),
        ("never written", 7, 9, False),
    ],
)
def test_history_checker_allows_the_last_or_a_concurrent_write(value, began, ended, is_regular):
    read = Operation("read", value, began, ended)
    history = [Operation("write", "b", 6, 8), read, Operation("write", "a", 1, 3)]
    assert irregular_reads(history) == ([] if is_regular else [read])


@pytest.mark.parametrize(
    ("scenario", "gain", "loss"),
    [("register", 1, 4), ("register-cv", 1, 1), ("register-hash", 3, 1)],
)
def test_regular_with_one_honest_server_and_lying_breaks_even_as_predicted(scenario, gain, loss):
    result = study(scenario, trials=60, gain=gain, loss=loss)
    figures, rows = result["figures"], result["rows"]
    assert not broken(result) and figures["reads"] - figures["aborted"] > 100
    assert figures["break_even"] == pytest.approx(gain / (gain + loss), abs=0.06)
    assert (rows[0]["mean_payoff"], rows[-1]["mean_payoff"]) == (gain, -loss)


def test_break_even_check_fails_if_readers_check_less_often_than_they_should(monkeypatch):
    check = Client._check

    def seldom(self, floor):
        if self._random.random() < 0.3:
            yield from check(self, floor)

    monkeypatch.setattr(Client, "_check", seldom)
    assert broken(study("register-hash", trials=20)) == {"break_even_matches"}


@every_variant
def test_with_no_honest_server_the_checker_finds_an_irregular_read(scenario):
    result = run(scenario, {"s1": "sly", "s2": "sly"}, n=2, operations=30)
    assert result["past_fault_bound"] and "regular" in broken(result)


@every_variant
def test_rational_servers_lie_only_while_they_expect_to_gain(scenario):
    deterred, tempted = run(scenario, operations=30), run(scenario, operations=30, gain=50)
    assert not broken(deterred) and not deterred["outputs"]["s4"]["lied_in"]
    assert tempted["outputs"]["s4"]["lied_in"] and broken(tempted) <= {"no_read_aborted"}


@every_variant
@pytest.mark.parametrize("fault", ["silent", "stale", "forge"])
def test_servers_that_always_misbehave_are_detected(scenario, fault):
    result = run(scenario, dict.fromkeys(["s1", "s3", "s4"], fault), operations=30)
    assert result["figures"]["detected"] == ["s1", "s3", "s4"]
    assert broken(result) <= {"no_read_aborted"}


def test_without_a_floor_one_stale_server_rolls_the_register_back(monkeypatch):
    common = Client._common
    monkeypatch.setattr(Client, "_common", lambda self, floor: common(self, WriteAck(0, b"")))
    assert "regular" in broken(run("register-cv", {"s2": "stale"}))


def test_server_that_avoids_the_dummy_reads_spoils_reads_in_p():
    def aborted(fault):
        results = (run("register", {"s2": fault}, seed=seed, clients=8) for seed in range(5))
        return sum(one["figures"]["aborted"] for one in results)

    assert aborted("sly") > aborted("forge")


def test_server_cannot_tell_the_clients_apart():
    game, heard = build(setup("register", {})), []

    class Listening(Server):
        def receive(self, number, inbox):
            heard.extend(inbox)
            super().receive(number, inbox)

    simulate(game, {"s1": Listening(game.signer("s1"), game.verifier)})
    assert {sender for sender, _ in heard} == {CLIENTS}
    assert len({data for _, data in heard if b"\xa4Read" in data}) == 1
