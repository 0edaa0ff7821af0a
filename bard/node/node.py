"""One member's node: the three levels, wired together over whatever host it is given."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

from msgspec.structs import replace

from bard.errors import Malformed
from bard.net.transport import Parcel, Peer
from bard.node.devices.calls import DeviceCall
from bard.node.diagnostics import AskDiagnostics, Diagnostics
from bard.node.driver import Driver
from bard.node.journal import ReplicatedState, read_journal
from bard.node.list_ration import ListRation, asks_for_list
from bard.node.rescue import AskConsent, AskProgress, Rescuer
from bard.rsm.certificates import CertifiedNote
from bard.rsm.engine import Engine
from bard.rsm.replica import Replica
from bard.storage import records as s
from bard.storage.accusations import Accusations
from bard.storage.announcements import Announcements, AskVersion
from bard.storage.host import Host
from bard.storage.mender.mender import Mender
from bard.storage.mender.patch_server import PatchServer
from bard.storage.mender.tolls import Tolls
from bard.storage.owner import inspection
from bard.storage.owner.auditor import Auditor
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.extra_shards import ExtraShards
from bard.storage.owner.owner import Owner
from bard.storage.owner.patch_client import PatchClient
from bard.storage.owner.repair import Repairer
from bard.storage.owner.storer_monitor import StorerMonitor
from bard.storage.owner.trash_expiry import expire_trash
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.storage.patch_records import PatchCall
from bard.storage.reciprocity import Reciprocity
from bard.storage.roster_sync import AskAdmission, AskRosters, AskTakeover, RosterSync
from bard.storage.storer.storer import Storer
from bard.storage.storer.unvowed_billing import UnvowedBilling
from bard.storage.views import DebtView, GroupView, LedgerView, WitnessView
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import Tagged, decode, decode_any, encode
from bard.wire.roster import INVITEE, READER, Charter, Roster
from bard.wire.signed import Signer
from bard.witness.cases import Closed
from bard.witness.outbox import WitnessOutbox
from bard.witness.records import Bound
from bard.witness.service import Vowed

Call = (
    s.Ask
    | AskTakeover
    | AskAdmission
    | AskRosters
    | AskVersion
    | AskDiagnostics
    | inspection.AskSurvey
    | PatchCall
    | AskProgress
    | AskConsent
    | DeviceCall
)

_LINGER_MS = 2000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Parts:
    """The classes that a node is built from. A fault replaces some with subclasses."""

    replica: type[Replica] = Replica
    driver: type[Driver] = Driver
    storer: type[Storer] = Storer
    storer_client: type[WitnessedClient] = WitnessedClient
    owner: type[Owner] = Owner
    auditor: type[Auditor] = Auditor
    mender: type[Mender] = Mender
    patch_server: type[PatchServer] = PatchServer


HONEST = Parts()


class Node:
    """Builds the parts, runs them, and routes events between them. Make it on a running loop."""

    def __init__(
        self,
        host: Host,
        signer: Signer,
        charter: Charter,
        data_secret: bytes,
        parity: int | None,
        repair_after_ms: int,
        parts: Parts = HONEST,
        state: ReplicatedState | None = None,
    ) -> None:
        """Without a `state` it replays the journal itself, which holds the loop meanwhile."""
        state = state or ReplicatedState(charter, read_journal(host.database))
        self.host = host
        self.monitors: dict[str, StorerMonitor] = {}
        self._monitoring: dict[str, list[asyncio.Task[None]]] = {}
        self._build_log(signer, charter, state, parts)
        self._build_storage(data_secret, parity, repair_after_ms, parts)
        self._bound: dict[bytes, CertifiedNote | None] = {}
        self._tasks = asyncio.TaskGroup()
        self._seen = (self.replica.log.height, False)
        self._roster = self.group.roster
        self._linked_by: Roster | None = None
        self._update_links()

    def _build_log(
        self, signer: Signer, charter: Charter, state: ReplicatedState, parts: Parts
    ) -> None:
        """Make levels 1 and 2, and the views that level 3 gets."""
        session = self.host.random.randrange(1, 2**49)
        self.witness = state.witness
        linger_ms = min(_LINGER_MS, charter.open().rules.heartbeat_ms)
        self.outbox = WitnessOutbox(signer.name, self.witness, linger_ms, hooks=self)
        self.replica = parts.replica(
            signer, charter, self.witness, self.outbox, state.replayed, session, monotonic_ms()
        )
        engine = Engine(self.replica, session)
        self.driver = parts.driver(self.host, engine, self._after_poll, self.outbox.deadline_ms)
        self.group = GroupView(self.replica, self.witness)
        self.ledger = LedgerView(state.ledger, self.group)
        self.rescuer = Rescuer(self.host, self.group, self.driver)

    def _build_storage(
        self, data_secret: bytes, parity: int | None, repair_after_ms: int, parts: Parts
    ) -> None:
        """Make level 3. Each part takes all that it needs here, and nothing is plugged in later."""
        host, group, ledger, outbox = self.host, self.group, self.ledger, self.outbox
        witness, debts, wake = (
            WitnessView(self.witness),
            DebtView(self.replica.accounts),
            self._wake,
        )
        self.accusations = accusations = Accusations(ledger, wake)
        self.announcements = announcements = Announcements(host, group)
        self.roster_sync = RosterSync(host, group, ledger, self.replica.log, announcements, wake)
        self.diagnostics = Diagnostics(host, group.others)

        catalogue = Catalogue(host.database)
        reciprocity = Reciprocity(host.database, group, catalogue.used)
        self.billing = UnvowedBilling(group, debts, outbox.linger_ms, wake)
        self.storer = parts.storer(
            host,
            group,
            ledger,
            witness,
            debts,
            outbox,
            accusations,
            self.billing,
            reciprocity,
            wake,
        )

        self.storer_client = parts.storer_client(
            host,
            group,
            ledger,
            witness,
            outbox,
            accusations,
            announcements,
            catalogue,
            reciprocity,
            self._compare_with,
            wake,
        )
        self.owner = parts.owner(
            host, group, ledger, debts, self.storer_client, catalogue, self, data_secret, parity
        )
        self._list_ration = ListRation(self.replica.log, self.storer.shard_store.file_count)
        self.repairer = Repairer(self.owner, repair_after_ms)
        shard_store, patch_client = self.storer.shard_store, PatchClient(self.storer_client)
        self.tolls = tolls = Tolls(host, group, patch_client, announcements, reciprocity)
        self.mender = parts.mender(
            host, group, ledger, shard_store, patch_client, tolls, repair_after_ms
        )
        self.patch_server = parts.patch_server(
            host, group, ledger, shard_store, self.mender, repair_after_ms
        )
        find_understated = self.storer.own_lists.find_understated
        self.auditor = parts.auditor(
            self.owner, self.monitors, group, ledger, witness, find_understated, wake
        )

    async def run(self) -> None:
        """Run every background task, until cancelled."""
        async with self._tasks:
            for work in (
                self.driver.run,
                self.storer.answer_cases,
                self.storer.scrub,
                self.storer.watch_disk,
                self.auditor.run,
                self.repairer.watch,
                self.repairer.run,
                self.mender.absences.run,
                self.tolls.run,
                self.mender.run,
                partial(expire_trash, self.owner),
                self.roster_sync.run,
                self.roster_sync.watch_versions,
                self.rescuer.run,
            ):
                self._tasks.create_task(work())
            self._monitor_new_members()

    def owed_shard_bytes(self) -> int:
        """The bytes that this member holds for owners who could move them elsewhere."""
        used, held_back = self.storer.shard_store.used, self.storer.held_back
        return sum(used[name] - held_back.tally(name).size for name in self.group.roster.seated())

    def _monitor_new_members(self) -> None:
        for name in (one.name for one in self._roster.members):
            if name != self.group.me and name not in self.monitors:
                self.monitors[name] = StorerMonitor(self.owner, name)
                self._monitoring[name] = [
                    self._tasks.create_task(self.monitors[name].run()),
                    self._tasks.create_task(self.storer_client.retry_unanswered(name)),
                    self._tasks.create_task(ExtraShards(self.owner, self.repairer, name).run()),
                ]

    def _drop_unlisted_members(self) -> None:
        """Stop monitoring members whose admission a rescue has undone."""
        for name in [name for name in self.monitors if self._roster.find(name) is None]:
            del self.monitors[name]
            for task in self._monitoring.pop(name):
                task.cancel()

    def _compare_with(self, storer: str) -> None:
        self.monitors[storer].compare()

    def _wake(self) -> None:
        """Have the log look for new commands."""
        self.outbox.touch()
        self.driver.wake()

    def _after_poll(self) -> None:
        if (roster := self.group.roster) is not self._roster and roster != self._roster:
            self._on_roster()
        seen = (self.replica.log.height, self.replica.is_in_step())
        if seen != self._seen:
            self._seen = seen
            if self._linked_by != self._roster:
                self._update_links()
            self.outbox.absorb()
            self.billing.collect()
            self._collect_bindings()
            self.group.advanced.fire()

    async def bind(self, subject: bytes) -> CertifiedNote:
        """Have the group certify that this member knew a hash at a certain time."""
        self.outbox.bindings.append(subject)
        self._bound[subject] = None
        self._wake()
        try:
            while (certified := self._bound[subject]) is None:
                await self.group.advanced.wait()
            return certified
        finally:
            self.outbox.bindings.remove(subject)
            del self._bound[subject]
            self._wake()

    def _collect_bindings(self) -> None:
        for certified in self.replica.log.certified:
            with suppress(Malformed):
                bound = decode(certified.note, Bound)
                if bound.member == self.group.me and bound.subject in self._bound:
                    self._bound[bound.subject] = certified
        self.replica.log.certified.clear()

    def _update_links(self) -> None:
        """Tell the network whom to keep links to.

        A member that leaves keeps its links until the log has gone on without it, since its vote
        may be needed for the very instance that certifies its leaving.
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
        if before.version != self._roster.version:
            log.warning("The group now runs by version %d of the rules.", self._roster.version)
        for member in self._roster.members:
            old = before.find(member.name)
            if old is None or old.standing != member.standing:
                verdict = self.replica.log.state.verdicts.get(member.name)
                why = f" ({verdict.kind})" if verdict and member.standing == "evicted" else ""
                log.warning("%s is now %s%s.", member.name, member.standing, why)
            if member.standing != "seated":
                self.outbox.forget(member.name)
        self._update_links()
        self._drop_unlisted_members()
        self._monitor_new_members()
        self.on_release()
        self.repairer.wakeup.fire()

    # The owner's `OwnerEvents`

    def on_release(self) -> None:
        for monitor in self.monitors.values():
            monitor.nudge()

    def on_loss(self, storer: str) -> None:
        self.monitors[storer].suspect()
        self.repairer.wakeup.fire()

    def on_late_shard(self, storer: str) -> None:
        self.monitors[storer].challenge_once()

    # The outbox's `Hooks`

    def duties(self) -> Iterable[Tagged]:
        return self.auditor.commands()

    def extras(self) -> Iterable[Tagged]:
        return chain(
            self.roster_sync.commands(), self.accusations.commands(), self.storer_client.commands()
        )

    def has_hurry_to_spare(self, name: str) -> bool:
        return self.group.has_hurry_to_spare(name)

    def on_closed(self, closed: Closed) -> None:
        self.storer_client.on_closed(closed)

    def on_vowed(self, vowed: Vowed) -> None:
        self.billing.on_vowed(vowed)

    # The network's `Handler`

    def on_link_up(self, peer: Peer) -> None:
        self.driver.engine.on_link_up(peer.name)
        self.driver.wake()
        self.storer_client.on_link_up(peer.name)
        self.announcements.on_link_up(peer.name)
        if peer.name in self.monitors:
            self.monitors[peer.name].compare()

    def on_packet(self, peer: Peer, packet: bytes) -> None:
        member = self._roster.find(peer.name)
        if member is not None and peer.identity >= member.identity:
            self.driver.on_packet(peer.name, packet)

    async def on_call(self, peer: Peer, request: Parcel) -> Parcel:
        """Route a call to the part that answers its kind. Anything else is declined."""
        try:
            ask = decode_any(request.head, Call)
        except Malformed:
            return Parcel(encode(s.Declined("invalid")))
        if asks_for_list(ask):
            return await self._list_ration.serve(peer, lambda: self._route(peer, ask, request))
        return await self._route(peer, ask, request)

    async def _route(self, peer: Peer, ask: Call, request: Parcel) -> Parcel:
        if peer.identity == INVITEE:
            return self.roster_sync.on_invitee_call(peer.name, ask)
        if isinstance(ask, DeviceCall):  # our own devices' calls go to `DeviceServer`
            return Parcel(encode(s.Declined("invalid")))
        if isinstance(ask, AskDiagnostics):
            return await self.diagnostics.on_call(peer.name, ask)
        if isinstance(ask, PatchCall):
            return await self.patch_server.on_call(peer, ask)
        if isinstance(ask, AskProgress | AskConsent):
            return self.rescuer.on_call(ask, request)
        if isinstance(ask, AskVersion):
            return self.announcements.on_call()
        if isinstance(ask, inspection.AskSurvey):
            if peer != Peer(self.group.me, READER):
                return Parcel(encode(s.Declined("invalid")))
            await inspection.survey(self.owner)
            return Parcel(encode(s.Done()))
        if not isinstance(ask, s.Ask):
            return self.roster_sync.on_call(ask)
        # Else one member could spend another's quota by replaying its requests.
        if (ask.request.signer, ask.request.identity) != peer:
            return Parcel(encode(s.Declined("invalid")))
        on_ask = self.storer.on_unchecked_ask if ask.is_unchecked else self.storer.on_ask
        return await on_ask(ask.request, request.payload)
