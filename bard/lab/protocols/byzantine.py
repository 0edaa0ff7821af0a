"""Misbehaviours that fit any protocol, each wrapped around another player."""

from collections.abc import Sequence
from random import Random

from bard.lab.protocols.rounds import Inbox, Player, Post


class Wrapper(Player):
    """Passes everything on to `inner`. A subclass overrides what it does differently."""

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
    """Sends nothing."""

    def send(self, number: int) -> list[Post]:
        self.inner.send(number)
        return []


class RandomlyFaulty(Wrapper):
    """Drops, misdirects, damages and replays messages, at rates that it draws for itself."""

    def __init__(self, inner: Player, audience: Sequence[str], random: Random) -> None:
        super().__init__(inner)
        self._audience = audience
        self._random = random
        self._drop_rate = random.choice((0, 0.2, 0.5, 0.9))
        self._noise_rate = random.choice((0, 0.2, 0.6))
        self._seen: list[bytes] = []

    def send(self, number: int) -> list[Post]:
        random, posts = self._random, []
        for post in self.inner.send(number):
            self._seen.append(post.data)
            kept = tuple(name for name in post.to if random.random() >= self._drop_rate)
            posts.append(post._replace(to=kept))
        while self._seen and random.random() < self._noise_rate:
            data, label = bytearray(random.choice(self._seen)), "a replay"
            if data and random.random() < 0.5:
                data[random.randrange(len(data))] ^= 1 << random.randrange(8)
                label = "a damaged replay"
            posts.append(Post((random.choice(self._audience),), bytes(data), label))
        return posts

    def receive(self, number: int, inbox: Inbox) -> None:
        self._seen = [*self._seen[-8:], *(data for _, data in inbox)]
        self.inner.receive(number, inbox)
