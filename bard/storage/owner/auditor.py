"""This member's periodic work: challenge its storers, and declare what it stores."""

from collections.abc import Awaitable, Callable, Iterator, Mapping

from bard.storage.ledger.ledger import Audit
from bard.storage.ledger.shares import with_headroom
from bard.storage.owner.owner import Owner
from bard.storage.owner.storer_monitor import StorerMonitor
from bard.storage.records import OwnList
from bard.storage.views import GroupView, LedgerView, WitnessView


class Auditor:
    """Prepares one `Audit` command in each audit period."""

    def __init__(
        self,
        owner: Owner,
        monitors: Mapping[str, StorerMonitor],
        group: GroupView,
        ledger: LedgerView,
        witness: WitnessView,
        find_understated: Callable[[], Awaitable[list[str]]],
        wake: Callable[[], None],
    ) -> None:
        self.owner = owner
        self.group = group
        self._monitors = monitors
        self._ledger = ledger
        self._witness = witness
        self._find_understated = find_understated
        self._wake = wake
        self._understated: list[str] | None = None  # set while an audit is ready for the log
        self._audit: tuple[int, Audit] | None = None  # for one height

    def is_due(self) -> bool:
        """Whether to audit: the period is over, or an audit would show us within quota again."""
        group = self.group
        if not group.holds_seat():
            return False
        declares_too_much = self._ledger.is_over_quota(group.me)
        has_shrunk = declares_too_much and sum(self.sizes()) <= self.owner.quota()
        return has_shrunk or self._witness.is_audit_due(group.me)

    async def run(self) -> None:
        """Whenever an audit is due, challenge the storers, and offer it until the log has it."""
        group = self.group
        while True:
            await group.advanced.until(lambda: self.is_due() and group.is_in_step())
            await self.challenge_storers()
            await self.owner.catalogue.forget_released(group.now_ms - group.rules.lease_ms)
            self._understated = await self.find_understated()
            declared = self._ledger[group.me].own_list
            self._wake()
            while self.is_due() and self._ledger[group.me].own_list == declared:
                await group.advanced.wait()
            self._understated = self._audit = None

    async def challenge_storers(self) -> None:
        """Have each monitor challenge its storer, and wait a little.

        Storers that are slow to answer must not make us late.
        """
        rules, monitors = self.group.rules, list(self._monitors.values())
        for monitor in monitors:
            monitor.audit()
        wait_ms = min(rules.turn_timeout_ms, rules.max_response_time_ms // 8) / len(monitors)
        for monitor in monitors:
            if monitor.is_auditing:
                await monitor.idle.wait(wait_ms / 1000)

    def sizes(self) -> tuple[int, ...]:
        """The bytes that we have on each member, for the OwnList.

        What a storer has yet to release still counts, or it would see a gap. Releases that wait for
        an absent storer, or for its undo window, are left out if they would put us over quota.
        """
        catalogue, roster = self.owner.catalogue, self.group.roster
        releasing = {name: catalogue.releasing_size(name) for name in roster.seated()}
        kept = {name: catalogue.kept_size(name) for name in releasing}
        extra = sum(releasing.values()) + sum(kept.values())
        fits = self.owner.used() + extra <= with_headroom(self.owner.quota())
        patched = self.owner.patch_sizes()
        sizes = {
            name: catalogue.used[name]
            + patched.get(name, 0)
            + size * (fits or self.owner.storer_client.is_available(name))
            + kept[name] * fits
            for name, size in releasing.items()
        }
        return tuple(sizes.get(one.name, 0) for one in roster.members)

    def commands(self) -> Iterator[Audit]:
        group = self.group
        if self._understated is None or not self.is_due():
            return
        if self._audit is None or self._audit[0] != group.height:
            own_list = group.signer.sign(OwnList(group.now_ms, self.sizes()))
            padding = bytes(self._ledger.padding_due())
            audit = Audit(own_list, group.roster.to_bits(self._understated), padding)
            self._audit = (group.height, audit)
        yield self._audit[1]

    async def find_understated(self) -> list[str]:
        """The owners that this member, as their storer, accuses of declaring too little."""
        return await self._find_understated()
