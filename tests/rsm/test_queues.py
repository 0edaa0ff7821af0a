"""Message queues: appendix A of the report."""

from bard.rsm.debts import Cost
from bard.rsm.messages import Ack, Penance
from bard.rsm.queues import Bubble, QueueSet


def ack(turn, phase, vote="good"):
    return Ack(0, turn, phase, vote)


def bubble(turn, phase):
    return Bubble((turn, phase), lambda message: message.vote == "good", Cost(100, 1))


def leading():
    sent = []
    group = QueueSet(sent.append)
    group.ask(0, "propose", bubble(0, "agree"))
    return group, sent


def test_message_behind_a_bubble_waits_for_an_answer_that_the_predicate_accepts():
    group, sent = leading()
    group.ask(0, "write", bubble(0, "write"))
    group.receive(ack(0, "agree", vote="cheap"))
    group.receive(ack(1, "agree"))
    assert sent == ["propose"]
    group.receive(ack(0, "agree"))
    assert sent == ["propose", "write"]


def test_later_turn_and_the_decision_wait_for_the_turn_before():
    group, sent = leading()
    group.ask(4, "read", bubble(4, "read"))
    group.send_when_answered("decided")
    assert sent == ["propose"]
    group.receive(ack(0, "agree"))
    assert sent == ["propose", "read"]
    group.receive(ack(4, "read"))
    assert sent == ["propose", "read", "decided"]


def test_answer_that_the_peer_waits_for_is_never_held_back():
    group, sent = leading()
    group.send_now("ack")
    assert sent == ["propose", "ack"]


def test_message_that_came_early_fills_its_bubble():
    group = QueueSet([].append)
    group.receive(Penance(0, b""))
    group.expect(Bubble(Penance, lambda message: True, Cost(100)))
    assert group.close() == Cost()


def test_closing_turns_open_bubbles_into_a_cost_and_drops_the_asks_behind_them():
    group, sent = leading()
    group.ask(0, "write", bubble(0, "write"))
    group.send_when_answered("decided")
    assert group.close() == Cost(200, 2)
    assert sent == ["propose", "decided"]
