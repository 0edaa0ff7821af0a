"""Just TRB: Dolev-Strong with a fixed pattern of messages, so that shirking shows.

In each instance a player sends every friend exactly two value messages of one size, real or dummy.
Whoever breaks the pattern is shunned for good. A leader who sends us nothing is an enemy, and in
each of its instances we owe our friends a penance that costs what shunning it saves.
"""

from collections import Counter
from fractions import Fraction
from math import ceil

from bard.errors import Malformed
from bard.lab.protocols.primer.chains import Chain, Rotation
from bard.lab.protocols.primer.dolev_strong import Deliveries, DolevStrong
from bard.lab.protocols.rounds import CountingSigner, Post
from bard.wire.codec import Count, Tagged, decode_any, encode
from bard.wire.signed import Signed

_SIZE_STEP = 840  # divisible by 1 to 8, so that penances are whole bytes in small groups


class Dummy(Tagged, frozen=True, tag="Dummy"):
    instance: Count
    number: Count


class Penance(Tagged, frozen=True, tag="Penance"):
    instance: Count
    enemies: Count


class Filler(Tagged, frozen=True, tag="Filler"):
    statement: Signed  # a `Dummy` or a `Penance`


class Relations(Deliveries):
    """A player's output: what it delivered, and its friends and enemies at the end."""

    friends: list[str] = []  # noqa: RUF012 (msgspec copies an empty default)
    enemies: list[str] = []  # noqa: RUF012
    settled_from: int = 0  # the first instance since which neither list has changed


def value_bytes(f: int) -> int:
    """The size of every value message, with room for the longest chain: the paper's gamma."""
    return _SIZE_STEP * ceil((64 + 80 * (f + 1)) / _SIZE_STEP)


def penance_cost(n: int, f: int, enemies: int) -> Fraction:
    """The bytes of one penance by a player with this many enemies: the paper's kappa."""
    if not 1 <= enemies <= n - 2:
        return Fraction(0)
    return Fraction(2 * n * value_bytes(f), n - enemies - 1)


def cost_of_friendship(n: int, f: int, friends: int, enemies: int) -> Fraction:
    """The bytes that an obedient player sends in n instances: the paper's C(x, y)."""
    return friends * (enemies * penance_cost(n, f, enemies) + 2 * n * value_bytes(f))


def _pad(message: Tagged, size: int) -> bytes:
    body = encode(message)
    return (len(body).to_bytes(2, "big") + body).ljust(size, b"\0")


def _unpad(data: bytes) -> Chain | Filler:
    message: Chain | Filler = decode_any(data[2 : 2 + int.from_bytes(data[:2])], Chain | Filler)
    return message


class JustTrb(DolevStrong):
    """An obedient player of Just TRB."""

    def __init__(self, rotation: Rotation, signer: CountingSigner) -> None:
        super().__init__(rotation, signer)
        self.friends = [name for name in rotation.names if name != signer.name]
        self.enemies: list[str] = []
        self._settled_from = 0
        self._enemies_of: dict[str, set[str]] = {name: set() for name in rotation.names}
        self._start_instance()

    def _start_instance(self) -> None:
        self._values_sent = 0
        self._values_from: Counter[str] = Counter()
        self._prompt: set[str] = set()  # who relayed in step 2, so heard from the leader
        self._penances: dict[str, tuple[int, int]] = {}  # by sender: enemies claimed, and size

    def _penance_bytes(self, enemies: int) -> int:
        return ceil(penance_cost(len(self.rotation.names), self.rotation.f, enemies))

    def shun(self, name: str, reason: str) -> None:
        """End a friendship for good: this player is sent nothing more."""
        if name in self.friends:
            self.friends.remove(name)
            self._settled_from = self.broadcast.instance + 1
            self.notes.append(f"shuns {name}: {reason}")

    # Sending

    def audience(self, chain: Chain) -> tuple[str, ...]:
        return tuple(self.friends)

    def pack(self, chain: Chain) -> bytes:
        return _pad(chain, value_bytes(self.rotation.f))

    def send(self, number: int) -> list[Post]:
        posts = super().send(number)
        self._values_sent += len(posts)
        if self.rotation.place(number)[1] == self.rotation.f + 1:
            posts += self.dummies() + self.penance()
        return posts

    def _filler(self, statement: Tagged, size: int, label: str) -> Post:
        return Post(tuple(self.friends), _pad(Filler(self.signer.sign(statement)), size), label)

    def dummies(self) -> list[Post]:
        instance, size = self.broadcast.instance, value_bytes(self.rotation.f)
        numbers = range(self._values_sent, 2)
        return [self._filler(Dummy(instance, number), size, "a dummy") for number in numbers]

    def penance(self) -> list[Post]:
        if self.broadcast.leader not in self.enemies:
            return []
        penance = Penance(self.broadcast.instance, len(self.enemies))
        return [self._filler(penance, self._penance_bytes(penance.enemies), "a penance")]

    # Receiving

    def on_message(self, step: int, sender: str, data: bytes) -> None:
        message = _unpad(data)
        if isinstance(message, Filler):
            self._on_filler(sender, message.statement, len(data))
            return
        self.broadcast.check(step, sender, message)
        self._values_from[sender] += len(data) == value_bytes(self.rotation.f)
        if step == 2:
            self._prompt.add(sender)
        if step > 1 or sender not in self.enemies:
            self.broadcast.extract(message)

    def _on_filler(self, sender: str, signed: Signed, size: int) -> None:
        self.rotation.verifier.check(signed)
        filler: Dummy | Penance = decode_any(signed.body, Dummy | Penance)
        if signed.signer != sender or filler.instance != self.broadcast.instance:
            raise Malformed("The filler was not made by its sender for this instance.")
        if isinstance(filler, Dummy):
            self._values_from[sender] += size == value_bytes(self.rotation.f)
        else:
            self._penances[sender] = (filler.enemies, size)

    def end_step(self, step: int) -> None:
        leader = self.broadcast.leader
        if step == 1 and not self.broadcast.extracted and leader not in self.enemies:
            self.shun(leader, "it led and sent nothing")
            self.enemies.append(leader)
            self._settled_from = self.broadcast.instance + 1
            self.notes.append(f"counts {leader} as an enemy")
        super().end_step(step)
        if step == self.rotation.f + 1:
            for friend in list(self.friends):
                if complaint := self._complaint(friend):
                    self.shun(friend, complaint)
            if self.broadcast.result() is None:
                self.shun(leader, "its broadcast failed")
            self._start_instance()

    def _complaint(self, friend: str) -> str:
        """Why no obedient player could have sent what this friend did, or "" if one could."""
        leader, theirs = self.broadcast.leader, self._enemies_of[friend]
        if self._values_from[friend] != 2:
            return f"value messages: {self._values_from[friend]}, not 2"
        if friend == leader or (friend in self._prompt and leader not in theirs):
            return "a penance that was not due" if friend in self._penances else ""
        if leader == self.signer.name:
            return "it did not relay our value"
        theirs.add(leader)
        due = (len(theirs), self._penance_bytes(len(theirs)))
        return "" if self._penances.get(friend) == due else "no penance of the right size"

    def output(self) -> Relations:
        return Relations(self.deliveries.delivered, self.friends, self.enemies, self._settled_from)
