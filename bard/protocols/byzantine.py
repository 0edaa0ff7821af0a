"""Misbehaviours that fit any protocol, each wrapped around another player."""

from collections.abc import Sequence
from random import Random

from bard.protocols.rounds import Inbox, Player, Post


class Wrapper(Player):
    def __init__(self, inner: Player) -> None:
        self.inner = inner
        self.notes = inner.notes

    def send(self, number: int) -> list[Post]:
        return self.inner.send(number)

    def receive(self, number: int, inbox: Inbox) -> None:
        self.inner.receive(number, inbox)

    def output(self) -> object:
        return self.inner.output()


class Silent(Wrapper):
    def send(self, number: int) -> list[Post]:
        self.inner.send(number)
        return []


class Unruly(Wrapper):
    """Drops, misdirects, damages and replays messages, at rates that it draws for itself."""

    def __init__(self, inner: Player, audience: Sequence[str], chance: Random) -> None:
        super().__init__(inner)
        self._audience = audience
        self._chance = chance
        self._drop_rate = chance.choice((0, 0.2, 0.5, 0.9))
        self._noise_rate = chance.choice((0, 0.2, 0.6))
        self._seen: list[bytes] = []

    def send(self, number: int) -> list[Post]:
        chance, posts = self._chance, []
        for post in self.inner.send(number):
            self._seen.append(post.data)
            kept = tuple(name for name in post.to if chance.random() >= self._drop_rate)
            posts.append(post._replace(to=kept))
        while self._seen and chance.random() < self._noise_rate:
            data, label = bytearray(chance.choice(self._seen)), "a replay"
            if data and chance.random() < 0.5:
                data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
                label = "a damaged replay"
            posts.append(Post((chance.choice(self._audience),), bytes(data), label))
        return posts

    def receive(self, number: int, inbox: Inbox) -> None:
        self._seen = [*self._seen[-8:], *(data for _, data in inbox)]
        self.inner.receive(number, inbox)
