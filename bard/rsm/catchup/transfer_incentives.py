"""What certification in a checkpoint transfer is worth, and what its absence costs.

A certified producer earns a rebate on what it next owes the consumer. An uncertified one owes the
consumer the stake, and an uncertified consumer owes it to the producer that served it. These are
ordinary debts to a single member: they can always be paid, and alone they convict nobody.
"""

from dataclasses import dataclass

import msgspec

from bard.rsm.catchup.nbart import Confirmation
from bard.rsm.catchup.observer import Certification, Transfer, transfer_of
from bard.rsm.debts import Accounts, Cost
from bard.rsm.effects import Journal
from bard.rsm.log import Log
from bard.rsm.records import Batch
from bard.wire.codec import decode, encode
from bard.wire.signed import Signed, Signer

_GRACE_TIMEOUTS = 4  # after the last part, before the consumer's turns count
_GRACE_TURNS = 2


class _Book(msgspec.Struct, array_like=True):
    confirmation: Signed | None = None  # ours, until it is in the log
    rebates: dict[str, int] = {}


@dataclass
class _Claim:
    """A transfer that we served, and the turns that its consumer has had to confirm it."""

    transfer: Transfer
    counts_from_ms: int
    turns: int = 0


class TransferIncentives:
    """Grants rebates and charges fines for the transfers that we took part in."""

    def __init__(
        self, log: Log, signer: Signer, accounts: Accounts, journal: Journal, saved: bytes | None
    ) -> None:
        self._log = log
        self._signer = signer
        self._accounts = accounts
        self._journal = journal
        self.book = decode(saved, _Book) if saved else _Book()
        self._claims: dict[str, _Claim] = {}

    def _save(self) -> None:
        self._journal.write("dues", encode(self.book))

    def _certification(self, transfer: Transfer) -> Certification | None:
        """The log's word on this transfer, or on a later one to the same consumer."""
        latest = self._log.state.transfers.get(transfer.consumer)
        return latest if latest and latest.transfer.height >= transfer.height else None

    def _fine(self, peer: str, transfer: Transfer) -> None:
        stake = transfer.stake(self._log.state.roster)
        self._accounts.charge(peer, Cost(stake), stake)

    def on_decided(self, sender: str, batch: Batch | None, now_ms: int) -> None:
        """Settle the transfer, if any, whose consumer has just had its turn as sender."""
        if batch is None:
            return
        if sender == self._signer.name:
            self._settle_as_consumer(batch)
        elif sender in self._claims:
            self._settle_as_producer(self._claims[sender], now_ms)

    # As consumer

    def confirm(self, confirmation: Confirmation) -> None:
        """Sign a confirmation, and keep it for our next batch."""
        self.book.confirmation = self._signer.sign(confirmation)
        self._save()

    def _settle_as_consumer(self, batch: Batch) -> None:
        """Once our confirmation is in the log, reward or fine each producer."""
        if batch.confirmation is None or batch.confirmation != self.book.confirmation:
            return
        state, transfer = self._log.state, transfer_of(batch.confirmation)
        self.book.confirmation, certification = None, self._certification(transfer)
        # If too few were heard for us to be certified, the fault is as likely ours as theirs.
        if certification and certification.transfer == transfer and certification.acknowledged:
            producers = transfer.plan(state.roster).producers
            stake = transfer.stake(state.roster)
            for name in producers:
                if name in certification.produced:
                    rebate = self.book.rebates.get(name, 0) + stake // len(producers)
                    self.book.rebates[name] = min(rebate, stake)
                elif state.schedule.is_present(name):
                    self._fine(name, transfer)
        self._save()

    def after_rebate(self, peer: str, owed: Cost) -> Cost:
        """Spend the peer's rebate on what it owes, and return the rest of the cost."""
        spent = min(self.book.rebates.get(peer, 0), owed.weight)
        if not spent:
            return owed
        self.book.rebates[peer] -= spent
        self._save()
        return owed * (1 - spent / owed.weight)

    # As producer

    def on_served(self, transfer: Transfer, now_ms: int) -> None:
        """Expect the consumer to confirm a transfer whose last part we have sent."""
        grace_ms = _GRACE_TIMEOUTS * self._log.state.roster.rules.turn_timeout_ms
        self._claims[transfer.consumer] = _Claim(transfer, now_ms + grace_ms)

    def _settle_as_producer(self, claim: _Claim, now_ms: int) -> None:
        """Count a turn of the consumer, and fine it if it ends up uncertified."""
        certification = self._certification(claim.transfer)
        claim.turns += now_ms >= claim.counts_from_ms
        if certification or claim.turns >= _GRACE_TURNS:
            del self._claims[claim.transfer.consumer]
            if not (certification and certification.acknowledged):
                self._fine(claim.transfer.consumer, claim.transfer)
