"""One member's node: the three levels, wired together over whatever host it is given."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from msgspec.structs import replace

from bard.errors import Malformed
from bard.net.transport import Parcel, Peer
from bard.node.checkup import Checkup, Examine
from bard.node.driver import Driver, read_journal
from bard.rsm.engine import Engine
from bard.rsm.notary import Notarized
from bard.rsm.replica import Replica
from bard.storage import records as s
from bard.storage.auditor import Auditor
from bard.storage.group import Group, monotonic_ms
from bard.storage.host import Host
from bard.storage.ledger import Ledger
from bard.storage.liaison import AskRosters, Liaison, Petition
from bard.storage.minder import Minder
from bard.storage.owner import Owner
from bard.storage.peers import Peers
from bard.storage.repair import Repairer
from bard.storage.storer import Storer
from bard.storage.tolls import Tolls
from bard.wire.codec import decode, decode_any, encode
from bard.wire.roster import Charter, Roster
from bard.wire.signed import Signer
from bard.witness.agent import Agent
from bard.witness.records import Bound
from bard.witness.service import Witness

_LINGER_MS = 2000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Parts:
    """The classes that a node is built from. A fault replaces some with subclasses."""

    replica: type[Replica] = Replica
    driver: type[Driver] = Driver
    storer: type[Storer] = Storer
    peers: type[Peers] = Peers
    owner: type[Owner] = Owner
    auditor: type[Auditor] = Auditor


HONEST = Parts()


class Node:
    """The network's `Handler`. Make it on a running event loop."""

    def __init__(
        self,
        host: Host,
        signer: Signer,
        charter: Charter,
        data_secret: bytes,
        parity: int | None,
        repair_after_ms: int,
        parts: Parts = HONEST,
    ) -> None:
        self.host = host
        ledger, session = Ledger(), host.random.randrange(1, 2**49)
        witness = Witness(ledger)
        agent = Agent(signer.name, witness, min(_LINGER_MS, charter.open().rules.heartbeat_ms))
        saved = read_journal(host.database)
        self.replica = parts.replica(
            signer, charter, witness, agent, saved, session, monotonic_ms()
        )
        witness.events.clear()  # of entries that were replayed
        self.driver = parts.driver(host, Engine(self.replica, session))
        self.group = Group(self.replica, agent, ledger, self.driver.wake)
        self.storer = parts.storer(host, self.group)
        self.peers = parts.peers(host, self.group)
        self.owner = parts.owner(host, self.group, self.peers, data_secret, parity)
        self.minders: dict[str, Minder] = {}
        self.auditor = parts.auditor(self.owner, self.storer.shelf, self.minders)
        self.repairer = Repairer(self.owner, repair_after_ms)
        self.liaison = Liaison(host, self.group)
        self.tolls = Tolls(self.group)
        self.checkup = Checkup(host, self.owner.storers)

        agent.duties, agent.on_vowed = self.auditor.commands, self.tolls.on_vowed
        self.storer.on_answered = self.tolls.on_answered
        self.storer.is_hiding = self.auditor.is_hiding
        agent.extras = lambda: chain(self.liaison.commands(), self.group.accusations())
        self.driver.after_poll, self.driver.other_deadline_ms = self._after_poll, agent.deadline_ms
        self.peers.on_news = lambda name: self.minders[name].compare()
        self.owner.on_release = self._nudge_minders
        self.owner.holdings.on_loss = self._on_loss
        self._bound: dict[bytes, Notarized | None] = {}
        self._tasks = asyncio.TaskGroup()
        self._seen = (self.replica.log.height, False)
        self._roster = self.group.roster
        self._linked_by: Roster | None = None
        self._update_links()

    async def run(self) -> None:
        """Until cancelled."""
        async with self._tasks:
            for work in (
                self.driver.run,
                self.storer.answer_cases,
                self.storer.scrub,
                self.auditor.run,
                self.repairer.watch,
                self.repairer.run,
                self.liaison.run,
            ):
                self._tasks.create_task(work())
            self._mind_members()

    def owed_shard_bytes(self) -> int:
        """What this member holds for those who could move it elsewhere."""
        return sum(self.storer.shelf.used[name] for name in self.group.roster.seated())

    def _mind_members(self) -> None:
        for name in (one.name for one in self._roster.members):
            if name != self.group.me and name not in self.minders:
                self.minders[name] = Minder(self.owner, name)
                self._tasks.create_task(self.minders[name].run())
                self._tasks.create_task(self.peers.pursue(name))

    def _nudge_minders(self) -> None:
        for minder in self.minders.values():
            minder.nudge()

    def _on_loss(self, storer: str) -> None:
        self.minders[storer].suspect()
        self.repairer.pulse.fire()

    def _after_poll(self) -> None:
        if (roster := self.group.roster) is not self._roster and roster != self._roster:
            self._on_roster()
        seen = (self.replica.log.height, self.replica.is_in_step())
        if seen != self._seen:
            self._seen = seen
            if self._linked_by != self._roster:
                self._update_links()
            self.group.agent.absorb()
            self.tolls.collect()
            self._take_notes()
            self.group.advanced.fire()

    async def bind(self, subject: bytes) -> Notarized:
        """The group's signature on a `Bound`: that this member knew the hash at a certain time."""
        self.group.agent.bindings.append(subject)
        self._bound[subject] = None
        self.group.wake()
        try:
            while (notarized := self._bound[subject]) is None:
                await self.group.advanced.wait()
            return notarized
        finally:
            self.group.agent.bindings.remove(subject)
            del self._bound[subject]
            self.group.wake()

    def _take_notes(self) -> None:
        for notarized in self.replica.log.notarized:
            with suppress(Malformed):
                bound = decode(notarized.note, Bound)
                if bound.member == self.group.me and bound.subject in self._bound:
                    self._bound[bound.subject] = notarized
        self.replica.log.notarized.clear()

    def _update_links(self) -> None:
        """A member that leaves keeps its links until the log has gone on without it.

        Its vote may be needed for the very instance that certifies its leaving.
        """
        log, roster = self.replica.log, self._roster
        settled = sum(one.certificate.instance + 1 < log.height for one in log.chain.handovers)
        for member in roster.members:
            before = log.chain.rosters[settled].find(member.name)
            if member.standing == "left" and (before is None or before.standing != "left"):
                roster = roster.with_member(replace(member, standing="evicted"))
        if roster != self._linked_by:
            self._linked_by = roster
            self.host.network.set_roster(roster)

    def _on_roster(self) -> None:
        before, self._roster = self._roster, self.group.roster
        for member in self._roster.members:
            old = before.find(member.name)
            if old is None or old.standing != member.standing:
                verdict = self.replica.log.state.verdicts.get(member.name)
                why = f" ({verdict.kind})" if verdict and member.standing == "evicted" else ""
                log.warning("%s is now %s%s.", member.name, member.standing, why)
            if member.standing != "seated":
                self.group.agent.forget(member.name)
        self._update_links()
        self._mind_members()
        self._nudge_minders()
        self.repairer.pulse.fire()

    # `Handler`

    def on_link_up(self, peer: Peer) -> None:
        self.driver.engine.on_link_up(peer.name)
        self.driver.wake()
        self.peers.on_link_up(peer.name)
        if peer.name in self.minders:
            self.minders[peer.name].compare()

    def on_packet(self, peer: Peer, packet: bytes) -> None:
        member = self._roster.find(peer.name)
        if member is not None and peer.identity >= member.identity:
            self.driver.on_packet(peer.name, packet)

    async def on_call(self, peer: Peer, request: Parcel) -> Parcel:
        try:
            ask = decode_any(request.head, s.Ask | Petition | AskRosters | Examine)
        except Malformed:
            return Parcel(encode(s.Declined("invalid")))
        if isinstance(ask, Examine):
            return await self.checkup.on_call(peer.name, ask)
        if not isinstance(ask, s.Ask):
            return self.liaison.on_call(ask)
        # Else one member could spend another's quota by replaying its requests.
        if (ask.request.signer, ask.request.identity) != peer:
            return Parcel(encode(s.Declined("invalid")))
        return await self.storer.on_ask(ask.request, request.payload)
