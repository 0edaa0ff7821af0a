"""Another history, which a group's founder decides alone under the first roster.

Its certificates and checkpoints are genuine, since the honest code makes them with a real key.
Only the rule that trust moves forward tells them from the group's own.
"""

from contextlib import suppress
from random import Random

from bard.errors import Malformed
from bard.lab.sim.world import World
from bard.rsm import messages as m
from bard.rsm.replica import Replica
from bard.storage.ledger.ledger import Ledger
from bard.wire.signed import Signer
from bard.witness.service import Witness

_SESSION = 1
_LEADS = (0, 3, 3)  # in checkpoints: with none it serves entries, and otherwise a checkpoint


class _NoCommands:
    def has_commands(self, now_ms: int) -> bool:
        return False

    def commands(self, now_ms: int) -> tuple[list[bytes], bool]:
        return [], False


class Fork:
    """A replica that never learns of a later roster, with a clock of its own."""

    def __init__(self, world: World, founder: str, random: Random) -> None:
        key = world.seeds[founder].identity(0)  # which may be retired by now
        signer = Signer(world.charter.group, founder, 0, key)
        self._world = world
        self._lead = random.choice(_LEADS) * world.rules.checkpoint_interval
        self._now_ms = 0
        self._replica = Replica(
            signer, world.charter, Witness(Ledger()), _NoCommands(), {}, _SESSION, self._now_ms
        )

    def overtake(self, height: int) -> None:
        """Decide entries until it is ahead of a log of this height."""
        replica = self._replica
        while replica.log.height <= height + self._lead:
            self._now_ms += replica.rules.heartbeat_ms
            replica.advance(self._now_ms, self._world.wall_ms())
        replica.journal.take()
        replica.outbox.clear()

    def greet(self, peer: str) -> list[tuple[str, m.Message]]:
        """What it would send to a peer that has just connected."""
        self._replica.on_gap(peer, self._now_ms)
        return self._take_outbox()

    def answer(self, peer: str, message: m.Message) -> list[tuple[str, m.Message]]:
        if not isinstance(message, m.Handovers):
            with suppress(Malformed):
                self._replica.receive(peer, message, self._now_ms)
        return self._take_outbox()

    def _take_outbox(self) -> list[tuple[str, m.Message]]:
        outbox, self._replica.outbox = self._replica.outbox, []
        return outbox
