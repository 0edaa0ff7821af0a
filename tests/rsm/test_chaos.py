import pytest

from bard.rsm import messages as m
from bard.rsm.records import Vote
from tests.rsm.net import HEARTBEAT, Net


def shake(net, steps):
    """Crashes, one-way cuts, loss and reordering, with work going on."""
    chance = net.random
    net.loss, net.delay_ms = chance.choice([0, 0.05, 0.3]), (1, chance.choice([10, 100, 900]))
    for step in range(steps):
        name, other = chance.sample(net.names, 2)
        match chance.choice(["work", "work", "restart", "crash", "cut", "mend"]):
            case _ if name not in net.nodes:
                net.start(name)
            case "work":
                net.submit(name, *(b"%d.%d" % (step, one) for one in range(3)))
            case "restart":
                net.restart(name)
            case "crash":
                net.crash(name)
            case "cut":
                net.cut.add((name, other))
            case "mend":
                net.cut.clear()
                for absent in sorted(set(net.names) - set(net.nodes)):
                    net.start(absent)
        net.run(chance.choice([3, 20, 200, 3_000]))


def contradictions(net):
    """Where a member signed two values for one step."""
    values = {}
    for source, _, message in net.sent:
        if isinstance(message, m.Propose):
            values.setdefault((source, message.instance), set()).add(message.value)
        elif isinstance(message, m.Ack):
            vote = message.vote.peek(Vote)
            if vote.phase in ("agree", "write"):
                step = (source, vote.instance, vote.turn, vote.phase)
                values.setdefault(step, set()).add(vote.value_hash)
    return [step for step, signed in values.items() if len(signed) > 1]


@pytest.mark.parametrize(
    "seed", [0, 1, 3, 4, 5, 6, 7, *(pytest.param(one, marks=pytest.mark.slow) for one in (2, 8))]
)
def test_honest_nodes_converge_and_convict_nobody_once_the_faults_stop(seed):
    net = Net(size=(5, 3, 8)[seed % 3], seed=seed, checkpoint_interval=8)
    shake(net, steps=50)
    net.heal()
    net.delay_ms = (5, 5)
    for name in net.names:
        if name not in net.nodes:
            net.start(name)
    for name in net.names:
        net.commit(name, b"last of " + name.encode(), within_ms=50 * HEARTBEAT)
    net.run(2 * HEARTBEAT)
    net.until(lambda: not net.debts())
    assert not net.verdicts() and not contradictions(net)
    assert not any(node.engine.rejected for node in net.nodes.values())
