"""Broadcast from detectable broadcast, with no keys known beforehand and any f below n.

Round 1: everyone sends a fresh public key. Round 2: everyone echoes the keys that it got.
Then f+1 rounds in which everyone broadcasts whether all echoes matched, and, only if all say so,
f+1 rounds in which the first player broadcasts its bit. An abort gives the output 1.

If one honest player saw matching echoes, all honest players hold the same keys, so the broadcasts
work and all decide alike. If none did, each aborts on its own word.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from bard.errors import Malformed
from bard.lab.protocols.agreement.majority import Decision
from bard.lab.protocols.primer.chains import Broadcast, Chain, Rotation
from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post, verifier_for
from bard.wire.codec import NO_HASH, Hash, Tagged, decode, digest, encode
from bard.wire.keys import Key

SETUP_ROUNDS = 2
MATCH, MISMATCH = "keys match", "keys differ"


class Keys(Tagged, frozen=True, tag="Keys"):
    """Public keys. They are sent unsigned, since there is nothing yet to check a signature with."""

    keys: tuple[Hash, ...]


def last_setup_round(f: int) -> int:
    """The last round before the bit is broadcast. Nothing sent up to it depends on the bit."""
    return SETUP_ROUNDS + f + 1


class Detectable(Player):
    """An honest player. Its `bit` is used only if it is the first player."""

    def __init__(self, names: Sequence[str], f: int, signer: CountingSigner, bit: int) -> None:
        super().__init__()
        self.signer = signer
        self.others = tuple(name for name in names if name != signer.name)
        self._names = tuple(names)
        self._f = f
        self._bit = bit
        self._keys = dict.fromkeys(names, NO_HASH) | {signer.name: signer.key.public}
        self._running: dict[int, Broadcast] = {}
        self._decision = Decision()

    def send(self, number: int) -> list[Post]:
        if number == 1:
            return [Post(self.others, encode(Keys((self.signer.key.public,))), "its fresh key")]
        if number == 2:
            return [Post(self.others, self._echo(), "the keys that it got")]
        relays = ((one, chain) for one in self._running.values() for chain in one.relays())
        return [Post(one.unaware(chain), encode(chain), str(chain)) for one, chain in relays]

    def _echo(self) -> bytes:
        return encode(Keys(tuple(self._keys.values())))

    def receive(self, number: int, inbox: Inbox) -> None:
        if number == 1:
            for sender, data in inbox:
                with suppress(Malformed, ValueError):
                    (self._keys[sender],) = decode(data, Keys).keys
        elif number == 2:
            echoed = {sender for sender, data in inbox if data == self._echo()}
            matched = echoed.issuperset(self.others) and NO_HASH not in self._keys.values()
            self._start(range(len(self._names)), MATCH if matched else MISMATCH)
        elif self._running:
            self._on_chains(number, inbox)

    def _start(self, instances: Sequence[int], value: str) -> None:
        rotation = Rotation(self._names, self._f, verifier_for(self.signer.group, self._keys))
        self._running = {one: Broadcast(rotation, self.signer, one) for one in instances}
        for broadcast in self._running.values():
            if broadcast.leader == self.signer.name:
                broadcast.propose(value)

    def _on_chains(self, number: int, inbox: Inbox) -> None:
        step = (number - SETUP_ROUNDS - 1) % (self._f + 1) + 1
        for sender, data in inbox:
            with suppress(Malformed):
                chain = decode(data, Chain)
                if broadcast := self._running.get(chain.instance):
                    broadcast.check(step, sender, chain)
                    broadcast.extract(chain)
        if step <= self._f:
            return
        results = {one.result() for one in self._running.values()}
        self._running = {}
        if number > last_setup_round(self._f):
            self._decision = Decision(int(results != {"0"}))
            self.notes.append(f"outputs {self._decision.bit}")
        elif results == {MATCH}:
            self._start([len(self._names)], str(self._bit))  # the first player leads again
        else:
            self._decision = Decision(1, aborted=True)
            self.notes.append("aborts, and outputs 1")

    def output(self) -> Decision:
        return self._decision


class Tactic(NamedTuple):
    """What a corrupt player does in each stage. `split` tells every second player otherwise."""

    key: str = "obey"
    echo: str = "obey"
    report: str = "obey"
    bit: str = "obey"


MOVES = ("obey", "split", "flip", "omit")


class TacticFollowing(Detectable):
    """A corrupt player that follows a `Tactic`."""

    def __init__(
        self, names: Sequence[str], f: int, signer: CountingSigner, bit: int, tactic: Tactic
    ) -> None:
        super().__init__(names, f, signer, bit)
        self._moves = {1: tactic.key, 2: tactic.echo, 3: tactic.report}
        self._moves[last_setup_round(f) + 1] = tactic.bit

    def send(self, number: int) -> list[Post]:
        posts, move = super().send(number), self._moves.get(number, "obey")
        if move == "obey" or not posts:
            return posts
        if move == "omit":
            return []
        (post,) = posts
        if number <= SETUP_ROUNDS:
            keys = decode(post.data, Keys).keys
            data, label = encode(Keys((Key(digest(keys[0])).public, *keys[1:]))), "a false key"
        else:
            true = decode(post.data, Chain)
            value = {MATCH: MISMATCH, MISMATCH: MATCH, "0": "1", "1": "0"}[true.value]
            chain = Chain(true.instance, value).signed_by(self.signer)
            data, label = encode(chain), str(chain)
        if move == "flip":
            return [Post(post.to, data, label)]
        return [post._replace(to=post.to[1::2]), Post(post.to[::2], data, label)]
