"""A bad member, built on the first release's package: rogue_1.py ROLE HOME SIGNAL_FILE.

All that it sends is valid. It makes SIGNAL_FILE when it has played its role.
"""

import sys
from pathlib import Path

from bard.client.home import Home
from bard.storage.membership import Update
from msgspec.structs import replace

from bard.node import daemon
from bard.node.node import Parts
from bard.rsm import messages as m
from bard.rsm.replica import Replica
from bard.wire.codec import encode
from bard.witness.records import Bind

HISTORY_BYTES = (8 << 20) + (256 << 10)  # more than one answer to a call may carry
BINDS = (encode(Bind(bytes(32))),) * 1520
MARK = 1  # comes back in the answer to a Fetch
ROUNDS = 3


class Bloater(Replica):
    """Changes the roster in each of its turns, and makes the handover as heavy as a batch."""

    def make_batch(self, now_ms, wall_ms):
        batch = super().make_batch(now_ms, wall_ms)
        handovers = self.log.chain.handovers
        if handovers and len(handovers) * len(encode(handovers[0])) > HISTORY_BYTES:
            assert len(encode(handovers)) > 8 << 20
            Path(sys.argv[3]).touch()
            return batch
        seat = self.log.state.next_roster[self.me]
        update = encode(Update(seat.address, seat.contribution + 1))
        return replace(batch, commands=(update, *BINDS), more=True)


class Asker(Replica):
    """Asks in one packet for heavy entries and the first handovers: together, over a frame."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._ask_ms = 0
        self._answers = dict.fromkeys(self.peers(), 0)
        self._heavy = [h for h, one in self.log.entries.items() if len(one.entry.value) > 50_000]

    def advance(self, now_ms, wall_ms):
        super().advance(now_ms, wall_ms)
        if now_ms >= self._ask_ms:
            self._ask_ms = now_ms + self.rules.turn_timeout_ms
            for peer in self.peers():
                self.send(peer, m.Fetch(self._heavy[-8], 150_000, MARK))
                self.send(peer, m.Status(m.Position(self.log.height, 0, 0), resend=False))

    def receive(self, peer, message, now_ms):
        if not (isinstance(message, m.Entries) and message.asked_ms == MARK):
            super().receive(peer, message, now_ms)
        elif message.entries:
            self._answers[peer] += 1
            if min(self._answers.values()) >= ROUNDS:
                Path(sys.argv[3]).touch()


if __name__ == "__main__":
    role = {"bloat": Bloater, "ask": Asker}[sys.argv[1]]
    daemon.run(Home(Path(sys.argv[2])), Parts(replica=role))
