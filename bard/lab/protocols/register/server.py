"""The register's servers: the honest one, and those that lie when they expect it to pay."""

import msgspec

from bard.lab.protocols.register import messages as m
from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post, statements
from bard.wire.signed import Verifier

_DUMMY_READ_ROUNDS = 2  # P's writer sends its dummy reads in the rounds right after its write


class LieRecord(msgspec.Struct):
    """A server's output: the rounds in which it lied."""

    lied_in: list[int] = []  # rounds


def attack_pays(gain: float, loss: float, risk: float) -> bool:
    """Whether a lie that is detected with the probability `risk` is worth more than honesty.

    Honesty is worth 0, and silence is always detected, so only a lie can be worth more.
    """
    return (1 - risk) * gain - risk * loss > 0


class Server(Player):
    """An honest server. It keeps the last two pairs written, and reports both to readers."""

    def __init__(self, signer: CountingSigner, verifier: Verifier) -> None:
        super().__init__()
        self.state = m.Reply(m.Pair(), m.Pair())
        self.written_in = 0  # a round
        self._signer = signer
        self._verifier = verifier
        self._readers = 0
        self._owes_reply = False
        self._acks: list[m.WriteAck] = []
        self._lies = LieRecord()

    def receive(self, number: int, inbox: Inbox) -> None:
        from_clients = [one for one in inbox if one[0] == m.CLIENTS]
        for _, message in statements(self._verifier, from_clients, m.ToServer):
            match message:
                case m.Read():
                    self._readers += 1
                    self._owes_reply = True
                case m.ReadAck():
                    self._readers -= 1
                case m.Write(pair, fingerprint):
                    if pair.timestamp > self.state.current.timestamp:
                        self.state, self.written_in = m.Reply(pair, self.state.current), number
                    self._acks.append(m.WriteAck(pair.timestamp, fingerprint))
                    self._owes_reply |= self._readers > 0

    def send(self, number: int) -> list[Post]:
        """Send the acks and the reply that are due.

        Every client gets every reply, so one serves all the reads of a round.
        """
        post, to = self._signer.post, [m.CLIENTS]
        posts = [post(to, ack, f"an ack of timestamp {ack.timestamp}") for ack in self._acks]
        if self._owes_reply:
            reply = self.reply(number)
            if reply != self.state:
                self._lies.lied_in.append(number)
            posts.append(post(to, reply, f"{reply.current}, before it {reply.previous}"))
        self._acks, self._owes_reply = [], False
        return posts

    def reply(self, number: int) -> m.Reply:
        return self.state

    def output(self) -> LieRecord:
        return self._lies


class Forging(Server):
    """Replies with the right timestamps and wrong values: the lie that is hardest to detect."""

    def reply(self, number: int) -> m.Reply:
        current, previous = self.state.current, self.state.previous
        return m.Reply(m.Pair(current.timestamp, "forged"), m.Pair(previous.timestamp, "forged"))


class Stale(Server):
    """Hides the latest write."""

    def reply(self, number: int) -> m.Reply:
        return m.Reply(self.state.previous, self.state.previous)


class CautiouslyForging(Forging):
    """Forges, but not just after a write, when the reader may be the writer in disguise."""

    def reply(self, number: int) -> m.Reply:
        is_risky = number - 1 - self.written_in <= _DUMMY_READ_ROUNDS
        return self.state if is_risky else super().reply(number)


class Rational(CautiouslyForging):
    """Lies only if that pays, given `risk`, its belief that a lie will be detected."""

    def __init__(
        self, signer: CountingSigner, verifier: Verifier, gain: float, loss: float, risk: float
    ) -> None:
        super().__init__(signer, verifier)
        self._attacks = attack_pays(gain, loss, risk)
        choice = "lie" if self._attacks else "be honest"
        self.notes.append(f"puts the risk at {risk:.2f}, and chooses to {choice}")

    def reply(self, number: int) -> m.Reply:
        return super().reply(number) if self._attacks else self.state
