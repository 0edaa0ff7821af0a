"""Another service on levels 1 and 2: a notice board that no member can rewrite or ignore.

Posts are commands in the log. "What is your status?" is a request, and a member that will not
answer it is asked through the witness, and evicted. Nothing here imports bard's storage.

Run it with: python examples/notice_board.py
"""

from bard.rsm.engine import Engine
from bard.rsm.replica import Replica
from bard.wire import merkle
from bard.wire.codec import Tagged, decode, decode_any, digest, encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules
from bard.wire.signed import Signer
from bard.witness.agent import Agent, Outgoing, Prepared
from bard.witness.records import Answer, Reply, Request
from bard.witness.service import Witness

NAMES = ["attic", "barn", "cellar", "den", "office"]
RULES = Rules(f=1, turn_timeout_ms=1000, heartbeat_ms=500, max_response_time_ms=10_000)
NO_PAYLOAD = (0, merkle.root(b""))


class Post(Tagged, frozen=True):
    text: str


class Board:
    """The witness's `Application`: the same on every node."""

    def __init__(self):
        self.lines = []

    def execute(self, step, command, witness):
        self.lines.append(f"{step.sender}: {decode(command, Post).text}")

    def admit(self, step, request, witness):
        """Anyone may ask anyone."""

    def judge(self, step, request, reply, witness):
        self.lines.append(f"{reply.answer.signer} answers {request.signer}: {reply.body.decode()}")

    def snapshot(self):
        return encode(self.lines)

    def restore(self, snapshot):
        self.lines = decode_any(snapshot, list[str])


class BoardNode:
    def __init__(self, name, key, charter, is_rude):
        self.signer, self.is_rude = Signer(charter.group, name, 0, key), is_rude
        self.board, self.drafts = Board(), []
        self.agent = Agent(name, Witness(self.board), linger_ms=100)
        self.agent.extras = lambda: [
            Post(text) for text in self.drafts if f"{name}: {text}" not in self.board.lines
        ]
        self.agent.on_closed = self.on_closed
        self.replica = Replica(self.signer, charter, self.agent.witness, self.agent, {}, 1, 0)
        self.engine = Engine(self.replica, 1)

    def ask(self, target):
        request = self.signer.sign(Request(target, b"", 0, b"status?", *NO_PAYLOAD))
        self.agent.escalations[target] = Outgoing(request, b"")

    def on_closed(self, closed):
        if closed.request.signer == self.signer.name:
            del self.agent.escalations[closed.reply.answer.signer]

    def poll(self, now_ms):
        case = self.agent.witness.state.cases.owed_by(self.signer.name)
        if case is not None and not self.is_rude:
            body = b"all is well"
            answer = self.signer.sign(Answer(case.request.id, digest(body), *NO_PAYLOAD))
            self.agent.prepared = Prepared(case.request.id, Reply(answer, body), b"")
        self.agent.touch()
        return self.engine.poll(now_ms, now_ms)  # a real host writes `persist` before it sends


def main():
    seeds = {name: MasterSeed(digest(name.encode())) for name in NAMES}
    members = [Member.from_seed(name, seeds[name], "", 0) for name in NAMES]
    charter = Charter.issue(Key(digest(b"authority")), RULES, members)
    nodes = {
        name: BoardNode(name, seeds[name].identity(0), charter, is_rude=name == "den")
        for name in NAMES
    }
    nodes["barn"].drafts.append("the roof is mended")
    nodes["attic"].ask("cellar")
    nodes["attic"].ask("den")

    state, now_ms = nodes["office"].replica.log.state, 0
    while not state.verdicts:
        now_ms += 20
        for name, node in nodes.items():
            for peer, packet in node.poll(now_ms).send:
                nodes[peer].engine.on_packet(name, packet, now_ms)

    print(*nodes["office"].board.lines, sep="\n")
    for verdict in state.verdicts.values():
        print(f"{verdict.accused} is evicted after {now_ms // 1000} s: {verdict.kind}")


if __name__ == "__main__":
    main()
