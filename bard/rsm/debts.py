"""What open bubbles turn into, and how it is paid.

The creditor alone keeps the books and bills one instalment at a time. The debtor needs no memory
of what it missed: it pays any bill, up to what the log could have cost. Bills and payments pass
even between members who ignore each other, so two honest nodes cannot deadlock.

The log's `tab` is the running total of the most that any member can come to owe one peer.
"""

from collections.abc import Callable

import msgspec

from bard.errors import Malformed
from bard.rsm.effects import NEVER, Journal
from bard.rsm.messages import Bill, Message, Payment, Position, Question
from bard.rsm.records import MAX_BATCH_BYTES, Filler
from bard.wire.codec import Record, decode_any, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signer, Verifier

SIGNATURE_WEIGHT = 256  # in bytes
MARKUP = 2  # paying costs this many times what the messages would have
CREDIT = 16 << 10
INSTALMENT_BYTES = 128 << 10
INSTALMENT_SIGNATURES = 128
_FREE_ALLOWANCE = 4 * INSTALMENT_BYTES  # covers payments that a crash kept from being counted
_HEARTBEATS_PER_OVERDRAFT = 16


class Cost(Record, frozen=True):
    """What messages cost their sender, in bytes and signatures."""

    size: int = 0
    signatures: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.size + other.size, self.signatures + other.signatures)

    def __mul__(self, factor: float) -> "Cost":
        return Cost(int(self.size * factor), int(self.signatures * factor))

    @property
    def weight(self) -> int:
        """The cost as one number of bytes."""
        return self.size + SIGNATURE_WEIGHT * self.signatures


VOTE_COST = Cost(600, 1)  # with the leader's next message, which a shirker is spared
READ_COST = VOTE_COST + Cost(MAX_BATCH_BYTES)


def relay_cost(roster: Roster) -> Cost:
    """The cost of passing on a `Decided`, with its certificate."""
    return Cost(100 + 80 * roster.quorum())


def penance_bytes(roster: Roster) -> int:
    """The size of the penance that each recipient gets.

    Together they make up the padded read-ack that stalling might have saved.
    """
    return MAX_BATCH_BYTES // max(1, len(roster.seated()) - 2)


def charge_limit(roster: Roster, timed_out: bool, has_penance: bool) -> int:
    """The most that one instance can add to a debt, before markup."""
    limit = 2 * (relay_cost(roster) + VOTE_COST * 2).weight
    return limit + timed_out * 2 * READ_COST.weight + has_penance * penance_bytes(roster)


class Account(msgspec.Struct, array_like=True):
    """Our record of debts and payments with one peer."""

    debt: Cost = Cost()  # what the peer owes us, with markup
    overdue_ms: int = 0  # service time since it last paid, while past its credit
    received: int = 0  # by weight, in all
    paid: int = 0


class Accounts:
    """Charges and bills our debtors, and pays the bills of our creditors."""

    def __init__(
        self,
        signer: Signer,
        journal: Journal,
        saved: bytes | None,
        send: Callable[[str, Message], None],
        session: int,
    ) -> None:
        self._signer = signer
        self._journal = journal
        self._send = send
        self._serial = session
        self.books: dict[str, Account] = decode_any(saved, dict[str, Account]) if saved else {}
        self._billed: dict[str, Bill] = {}
        self._to_pay: dict[str, Bill] = {}
        self._next_overdraft_ms: dict[str, int] = {}

    def __getitem__(self, peer: str) -> Account:
        if peer not in self.books:
            self.books[peer] = Account()
        return self.books[peer]

    def _save(self) -> None:
        self._journal.write("accounts", encode(self.books))

    # As creditor

    def is_ignored(self, peer: str) -> bool:
        """Whether the peer's debt is past its credit, so that we stop talking to it."""
        return peer in self.books and self.books[peer].debt.weight > CREDIT

    def charge(self, peer: str, cost: Cost, limit: int) -> None:
        """Add a cost to the peer's debt, scaled down to at most `limit` and then marked up."""
        if cost.weight:
            self[peer].debt += cost * min(1, limit / cost.weight) * MARKUP
            self._save()

    def count_overdue_time(self, step_ms: int) -> None:
        """Add a step of service time to the overdue time of each peer that we ignore."""
        for peer, account in self.books.items():
            if self.is_ignored(peer):
                account.overdue_ms += step_ms
                self._save()

    def badlist(self, max_response_time_ms: int) -> list[str]:
        """The peers that have been past their credit, without paying, for longer than this."""
        return [peer for peer, one in self.books.items() if one.overdue_ms > max_response_time_ms]

    def write_off(self, peer: str) -> None:
        if self[peer].debt.weight:
            self[peer].debt, self[peer].overdue_ms = Cost(), 0
            self._billed.pop(peer, None)
            self._save()

    def send_bills(
        self,
        position: Callable[[], Position],
        wanted: Callable[[str, int], Question | None],
    ) -> None:
        """Bill one instalment to each debtor that has no bill open."""
        for peer, account in self.books.items():
            if account.debt.weight and peer not in self._billed:
                self._serial += 1
                size = min(account.debt.size, INSTALMENT_BYTES)
                signatures = max(1, min(account.debt.signatures, INSTALMENT_SIGNATURES))
                self._billed[peer] = Bill(
                    position(), self._serial, size, signatures, wanted(peer, size)
                )
                self._send(peer, self._billed[peer])

    def resend_bill(self, peer: str) -> None:
        if peer in self._billed:
            self._send(peer, self._billed[peer])

    def on_payment(self, peer: str, payment: Payment, verifier: Verifier) -> None:
        """Check a payment against the open bill, and take it off the debt."""
        bill = self._billed.get(peer)
        if bill is None or payment.serial != bill.serial:
            return
        size = len(payment.padding) + len(payment.answer)
        if size < bill.size or len(payment.fillers) != bill.signatures:
            raise Malformed("The payment is short.")
        for number, signed in enumerate(payment.fillers):
            expected = Filler(self._signer.name, bill.serial, number)
            if signed.signer != peer or verifier.open(signed, Filler) != expected:
                raise Malformed("The filler was made for another bill.")
        del self._billed[peer]
        account = self[peer]
        signatures = max(0, account.debt.signatures - bill.signatures)
        account.debt = Cost(account.debt.size - bill.size, signatures)
        account.received += Cost(bill.size, bill.signatures).weight
        account.overdue_ms = 0
        self._save()

    # As debtor

    def on_bill(self, peer: str, bill: Bill) -> None:
        """Keep a bill for `pay_bills`. It replaces the peer's earlier one."""
        if bill.size > INSTALMENT_BYTES or not 0 < bill.signatures <= INSTALMENT_SIGNATURES:
            raise Malformed("The bill is not for one instalment.")
        self._to_pay[peer] = bill

    def pay_bills(
        self,
        now_ms: int,
        tab: Callable[[], int],
        heartbeat_ms: int,
        catch_up_for: Callable[[str, Bill, int], bytes],
    ) -> None:
        """Pay each waiting bill with signed filler, padding and any catch-up that it asks for.

        Past what the log could have cost we still pay, but slowly: lost payments must not lock us
        out for good.
        """
        for peer, bill in list(self._to_pay.items()):
            weight = Cost(bill.size, bill.signatures).weight
            if self[peer].paid + weight > MARKUP * tab() + _FREE_ALLOWANCE:
                if now_ms < self._next_overdraft_ms.get(peer, 0):
                    continue
                self._next_overdraft_ms[peer] = now_ms + _HEARTBEATS_PER_OVERDRAFT * heartbeat_ms
            fillers = (Filler(peer, bill.serial, number) for number in range(bill.signatures))
            signed = tuple(self._signer.sign(filler) for filler in fillers)
            answer = catch_up_for(peer, bill, now_ms)
            padding = bytes(max(0, bill.size - len(answer)))
            self._send(peer, Payment(bill.serial, signed, padding, answer))
            self[peer].paid += weight
            del self._to_pay[peer]
            self._save()

    def deadline_ms(self) -> int:
        return min((self._next_overdraft_ms.get(peer, 0) for peer in self._to_pay), default=NEVER)
