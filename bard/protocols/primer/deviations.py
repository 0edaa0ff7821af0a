"""Ways to deviate from the two broadcasts: selfish ones, and a Byzantine coalition's."""

from collections.abc import Iterable, Mapping
from functools import reduce
from random import Random

from bard.protocols.byzantine import Wrapper
from bard.protocols.primer.chains import Chain, Table
from bard.protocols.primer.dolev_strong import DolevStrong, lazy_audience, proposal
from bard.protocols.primer.just_trb import JustTrb
from bard.protocols.rounds import Pen, Post

OTHER_VALUES = ("another value", "a third value")


class LazyJustTrb(JustTrb):
    def audience(self, chain: Chain) -> tuple[str, ...]:
        chosen = lazy_audience(self.table, self.broadcast, chain)
        return tuple(name for name in chosen if name in self.friends)


class NoDummies(JustTrb):
    def dummies(self) -> list[Post]:
        return []


class Shunning(JustTrb):
    """Obeys, except that it starts out shunning some players."""

    def __init__(self, table: Table, pen: Pen, victims: Iterable[str]) -> None:
        super().__init__(table, pen)
        for name in victims:
            self.shun(name, "by choice")


class Impenitent(Shunning):
    def penance(self) -> list[Post]:
        return []


class Equivocating(Wrapper):
    """As leader, tells every second player another value."""

    def __init__(self, player: DolevStrong) -> None:
        super().__init__(player)
        self._player = player

    def send(self, number: int) -> list[Post]:
        player, posts = self._player, self.inner.send(number)
        instance, step = player.table.place(number)
        if step > 1 or not posts:
            return posts
        other, to = Chain(instance, OTHER_VALUES[0]).signed_by(player.pen), posts[0].to
        return [posts[0]._replace(to=to[::2]), Post(to[1::2], player.pack(other), str(other))]


class Plotting(Wrapper):
    """Holds the coalition's keys. When one of them leads, it shows values late and to few."""

    def __init__(self, player: DolevStrong, coalition: Mapping[str, Pen], chance: Random) -> None:
        super().__init__(player)
        self._player = player
        self._coalition = coalition
        self._chance = chance

    def send(self, number: int) -> list[Post]:
        player, chance, posts = self._player, self._chance, self.inner.send(number)
        instance, step = player.table.place(number)
        leader, me = player.table.leader(instance), player.pen.name
        if leader not in self._coalition:
            return posts
        posts = posts if chance.random() < 0.3 else []
        between = [name for name in self._coalition if name not in (leader, me)]
        if (step == 1) != (leader == me) or step - 2 > len(between):
            return posts
        signers = [me] if step == 1 else [leader, *chance.sample(between, step - 2), me]
        outsiders = [name for name in player.table.names if name not in self._coalition]
        for value in (proposal(instance), *OTHER_VALUES):
            if outsiders and chance.random() < 0.35:
                pens = (self._coalition[name] for name in signers)
                chain = reduce(Chain.signed_by, pens, Chain(instance, value))
                posts.append(Post((chance.choice(outsiders),), player.pack(chain), str(chain)))
        return posts
