"""One player as either network sees it: bytes in, bytes out, and an account of both."""

from collections.abc import Mapping, Sequence

import msgspec

from bard.lab.protocols.rounds import Player
from bard.lab.rounds.game import Game, Report
from bard.units import format_size


class MeteredPlayer:
    """Wraps a player, resolves its recipients' aliases, and records its costs and trace."""

    def __init__(self, game: Game, name: str, player: Player | None = None) -> None:
        self._game = game
        self._signer = game.signer(name)
        self._player = player or game.player(name, self._signer)
        self._report = Report()
        self._names_by_alias: dict[str, list[str]] = {}
        for one in game.names:
            self._names_by_alias.setdefault(game.alias(one), []).append(one)

    def send(self, number: int) -> dict[str, list[bytes]]:
        """The round's messages, by recipient."""
        report, size = self._report, 0
        outgoing: dict[str, list[bytes]] = {}
        posts = self._player.send(number)
        self._take_notes(number)
        for to, data, label in posts:
            recipients = [name for alias in to for name in self._names_by_alias[alias]]
            if not recipients:
                continue
            for name in recipients:
                outgoing.setdefault(name, []).append(data)
            size += len(data) * len(recipients)
            report.messages += len(recipients)
            tally = report.messages_by_label
            tally[label] = tally.get(label, 0) + len(recipients)
            report.trace.append((number, f"-> {' '.join(to)}: {label} ({format_size(len(data))})"))
        report.bytes_by_round.append(size)
        return outgoing

    def receive(self, number: int, incoming: Mapping[str, Sequence[bytes]]) -> None:
        """Hand the player a round's messages.

        They are sorted, so that the order shows neither timing nor who is behind an alias.
        """
        alias = self._game.alias
        inbox = sorted((alias(name), data) for name, sent in incoming.items() for data in sent)
        self._player.receive(number, inbox)
        self._take_notes(number)

    def _take_notes(self, number: int) -> None:
        self._report.trace += [(number, note) for note in self._player.notes]
        self._player.notes.clear()

    def report(self) -> Report:
        self._report.output = msgspec.to_builtins(self._player.output())
        self._report.signatures = self._signer.count
        return self._report
