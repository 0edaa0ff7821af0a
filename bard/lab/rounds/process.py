"""One player as a process of its own. `tcp` starts it.

Its `Assignment` is the first line of standard input, and its report is one line of standard output.
It ends when its input does, so it cannot outlive the command that started it.

Rounds keep no clock. Each process sends every other one a frame per round, empty if its player is
silent, and a round ends when all frames are in. A slow machine changes nothing but the time taken.
"""

import asyncio
import os
import sys
from collections import deque

import msgspec

from bard.lab.rounds.game import Report, Setup
from bard.lab.rounds.metered_player import MeteredPlayer
from bard.lab.rounds.scenarios import build
from bard.net.tls_network import TlsNetwork
from bard.net.transport import Parcel, Peer
from bard.wire.codec import Count, Record, decode, encode
from bard.wire.keys import Key
from bard.wire.roster import Roster
from bard.wire.signed import Signer


class Assignment(msgspec.Struct):
    """What a player's process is told when it starts."""

    setup: Setup
    name: str
    link_seed: bytes  # of the TLS key, which is made for this run alone
    roster: Roster


class Result(msgspec.Struct):
    report: Report
    wire_bytes: int


class _Frame(Record, frozen=True):
    round: Count
    messages: list[bytes]


class _Lockstep:
    """Exchanges one frame per round with every other process."""

    def __init__(self, network: TlsNetwork, me: str, names: tuple[str, ...]) -> None:
        self._network = network
        self._me = me
        self._names = names
        self._round = 0
        self._arrived: dict[int, dict[str, list[bytes]]] = {}
        self._changed = asyncio.Event()
        self._recent: deque[dict[str, bytes]] = deque(maxlen=2)  # nobody lags by more

    def on_link_up(self, peer: Peer) -> None:
        for frames in self._recent:
            self._network.send(peer.name, frames[peer.name])

    def on_packet(self, peer: Peer, packet: bytes) -> None:
        frame = decode(packet, _Frame)
        if frame.round >= self._round:
            self._arrived.setdefault(frame.round, {})[peer.name] = frame.messages
            self._changed.set()

    async def on_call(self, peer: Peer, request: Parcel) -> Parcel:
        return Parcel(b"")

    async def exchange(self, number: int, sent: dict[str, list[bytes]]) -> dict[str, list[bytes]]:
        """Send this round's messages, and wait for every other player's."""
        self._round = number
        others = (name for name in self._names if name != self._me)
        self._recent.append({name: encode(_Frame(number, sent.get(name, []))) for name in others})
        for name, frame in self._recent[-1].items():
            self._network.send(name, frame)
        arrived = self._arrived.setdefault(number, {})
        arrived[self._me] = sent.get(self._me, [])
        while len(arrived) < len(self._names):
            self._changed.clear()
            await self._changed.wait()
        return self._arrived.pop(number)


async def _play(assignment: Assignment) -> None:
    game, me = build(assignment.setup), assignment.name
    seat = MeteredPlayer(game, me)
    network = TlsNetwork(Signer(game.group, me, 0, Key(assignment.link_seed)), assignment.roster)
    lockstep = _Lockstep(network, me, game.names)
    try:
        await network.start(lockstep, assignment.roster[me].address)
        for number in range(1, game.rounds + 1):
            seat.receive(number, await lockstep.exchange(number, seat.send(number)))
        result = Result(seat.report(), sum(sent for sent, _ in network.traffic().values()))
        await asyncio.to_thread(print, msgspec.json.encode(result).decode(), flush=True)
        await asyncio.Future()  # others may still need our last frames
    finally:
        await network.close()


async def _main() -> None:
    assignment = msgspec.json.decode(sys.stdin.buffer.readline(), type=Assignment)
    asyncio.get_running_loop().add_reader(sys.stdin, os._exit, 0)
    await _play(assignment)


if __name__ == "__main__":
    asyncio.run(_main())
