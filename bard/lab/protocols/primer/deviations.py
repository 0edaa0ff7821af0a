"""Ways to deviate from the two broadcasts: selfish ones, and a Byzantine coalition's."""

from collections.abc import Iterable, Mapping
from functools import reduce
from random import Random

from bard.lab.protocols.byzantine import Wrapper
from bard.lab.protocols.primer.chains import Chain, Rotation
from bard.lab.protocols.primer.dolev_strong import DolevStrong, lazy_audience, proposal
from bard.lab.protocols.primer.just_trb import JustTrb
from bard.lab.protocols.rounds import CountingSigner, Post

OTHER_VALUES = ("another value", "a third value")


class LazyJustTrb(JustTrb):
    """Relays a value only to those of its friends that `lazy_audience` picks."""

    def audience(self, chain: Chain) -> tuple[str, ...]:
        chosen = lazy_audience(self.rotation, self.broadcast, chain)
        return tuple(name for name in chosen if name in self.friends)


class NoDummies(JustTrb):
    """Sends real values only, without the dummies that fill up the pattern."""

    def dummies(self) -> list[Post]:
        return []


class Shunning(JustTrb):
    """Obeys, except that it starts out shunning some players."""

    def __init__(self, rotation: Rotation, signer: CountingSigner, victims: Iterable[str]) -> None:
        super().__init__(rotation, signer)
        for name in victims:
            self.shun(name, "by choice")


class NoPenance(Shunning):
    """Shuns some players, and never sends the penance that is due for it."""

    def penance(self) -> list[Post]:
        return []


class Equivocating(Wrapper):
    """As leader, tells every second player another value."""

    def __init__(self, player: DolevStrong) -> None:
        super().__init__(player)
        self._player = player

    def send(self, number: int) -> list[Post]:
        player, posts = self._player, self.inner.send(number)
        instance, step = player.rotation.place(number)
        if step > 1 or not posts:
            return posts
        other, to = Chain(instance, OTHER_VALUES[0]).signed_by(player.signer), posts[0].to
        return [posts[0]._replace(to=to[::2]), Post(to[1::2], player.pack(other), str(other))]


class Colluding(Wrapper):
    """Holds the coalition's keys. When one of them leads, it shows values late and to few."""

    def __init__(
        self, player: DolevStrong, coalition: Mapping[str, CountingSigner], random: Random
    ) -> None:
        super().__init__(player)
        self._player = player
        self._coalition = coalition
        self._random = random

    def send(self, number: int) -> list[Post]:
        player, random, posts = self._player, self._random, self.inner.send(number)
        instance, step = player.rotation.place(number)
        leader, me = player.rotation.leader(instance), player.signer.name
        if leader not in self._coalition:
            return posts
        posts = posts if random.random() < 0.3 else []
        between = [name for name in self._coalition if name not in (leader, me)]
        if (step == 1) != (leader == me) or step - 2 > len(between):
            return posts
        signers = [me] if step == 1 else [leader, *random.sample(between, step - 2), me]
        outsiders = [name for name in player.rotation.names if name not in self._coalition]
        for value in (proposal(instance), *OTHER_VALUES):
            if outsiders and random.random() < 0.35:
                signing = (self._coalition[name] for name in signers)
                chain = reduce(Chain.signed_by, signing, Chain(instance, value))
                posts.append(Post((random.choice(outsiders),), player.pack(chain), str(chain)))
        return posts
