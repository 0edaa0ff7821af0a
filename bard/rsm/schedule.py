"""Who sends the next instance, and whether it runs at once. Computed from the log alone.

Every instance costs every member, so hurrying the log is rationed from version 2 on. A member earns
two instances per heartbeat of service time, and can save up `_SAVED_ROUNDS` rounds of them. Each
instance that runs while its work is announced takes one. With none left it waits for its turn.
"""

from operator import attrgetter

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm.records import Announcement, Batch
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import Added

# A member that is back says so, so passing it over can grow fast.
_PASS_OVER_ROUNDS = (16, 256, 4096, 65536)
UNHEEDED_ROUNDS = 4
_UNTIMELY_REPORT_ROUNDS = 16
_EARNED_PER_HEARTBEAT = 2
_SAVED_ROUNDS = 128


class Seat(msgspec.Struct, array_like=True):
    """What the schedule remembers of one seated member."""

    since_height: int = 0  # when the member was last admitted
    serial: int = 0  # counts its turns as sender, from `since_height` so that none repeats
    timeouts: int = 0  # in a row
    passed_over_until: int = 0  # a round
    unheeded_until: int = 0  # a round
    announced: bool = False
    badlist: bytes = b""
    may_report_from: int = 0  # a round
    spent: Added[int] = 0  # its ration is whole again when `Schedule.earned` reaches this


_is_announced = attrgetter("announced")


class Schedule(msgspec.Struct, array_like=True):
    """The rotation of senders. A round is one pass through the seats."""

    sender: str
    seats: dict[str, Seat]
    round: int = 0
    earned: Added[int] = 0  # hurried instances, by each member since the group began

    def _share_used(self, name: str) -> float:
        """How much of its hurry ration a member has used, where 1 is all of it."""
        spent = self.seats[name].spent if name in self.seats else 0
        return max(0, spent - self.earned) / (_SAVED_ROUNDS * len(self.seats))

    def may_hurry(self, name: str) -> bool:
        """Whether the member has any of its hurry ration left."""
        return self._share_used(name) < 1

    def has_hurry_to_spare(self, name: str) -> bool:
        """Whether the member has more than half of its hurry ration left.

        An honest member keeps that half for audits, proofs and roster changes.
        """
        return self._share_used(name) < 0.5

    def spend(self, name: str, instances: int) -> None:
        """Take instances from a member's hurry ration."""
        seat = self.seats[name]
        seat.spent = max(seat.spent, self.earned) + instances

    def charge_hurry(self, service_ms: int, heartbeat_ms: int) -> None:
        """Count one instance against those who hurried it."""
        self.earned = service_ms * _EARNED_PER_HEARTBEAT // heartbeat_ms
        for name, seat in self.seats.items():
            if seat.announced:
                self.spend(name, 1)

    def is_busy(self) -> bool:
        """Whether any member has work announced, so that instances run back to back."""
        return any(map(_is_announced, self.seats.values()))

    def is_present(self, name: str) -> bool:
        """Whether the member is seated, and its latest turn as sender did not time out."""
        return name in self.seats and not self.seats[name].timeouts

    def heeds(self, name: str, announcement: Announcement) -> bool:
        """Whether this announcement would change the schedule."""
        seat = self.seats.get(name)
        if seat is None or seat.announced or self.round < seat.unheeded_until:
            return False
        return announcement.serial == seat.serial and self.may_hurry(name)

    def voters(self) -> tuple[str, ...]:
        """The non-senders in the order in which they lead: on from the sender, the absent last."""
        names = list(self.seats)
        place = names.index(self.sender)
        following = names[place + 1 :] + names[:place] or names  # a founder alone is its own
        return tuple(sorted(following, key=lambda name: not self.is_present(name)))

    def limit_untimely(self, batch: Batch | None) -> Batch | None:
        """Return the batch, without its `untimely` list if the sender may not give one now.

        A sender may call members untimely once after each timeout, and rarely otherwise. Else a
        spiteful one would make every round so dear that stalling the log would pay.
        """
        if batch is None:
            for seat in self.seats.values():
                seat.may_report_from = 0
        elif any(batch.untimely):
            if self.round < self.seats[self.sender].may_report_from:
                return replace(batch, untimely=b"")
            self.seats[self.sender].may_report_from = self.round + _UNTIMELY_REPORT_ROUNDS
        return batch

    def record(self, batch: Batch | None, verifier: Verifier) -> None:
        """Take in what the sender's instance decided. `None` is a timeout."""
        seat = self.seats[self.sender]
        came_back = seat.timeouts > 0
        if seat.announced and (batch is None or not (batch.commands or came_back)):
            seat.unheeded_until = self.round + UNHEEDED_ROUNDS
        seat.serial += 1
        seat.announced = False
        if batch is None:
            rounds = _PASS_OVER_ROUNDS[min(seat.timeouts, len(_PASS_OVER_ROUNDS) - 1)]
            seat.timeouts += 1
            seat.passed_over_until = self.round + 1 + rounds
            return
        seat.timeouts, seat.passed_over_until, seat.badlist = 0, 0, batch.badlist
        seat.announced = batch.more and self.heeds(self.sender, Announcement(seat.serial))
        for signed in batch.announcements[: len(self.seats)]:
            self._announce(signed, verifier)

    def _announce(self, signed: Signed, verifier: Verifier) -> None:
        try:
            announcement = verifier.open_seated(signed, Announcement)
        except Malformed:
            return
        if self.heeds(signed.signer, announcement):
            self.seats[signed.signer].announced = True
            self.seats[signed.signer].passed_over_until = 0

    def rotate(self, roster: Roster, height: int) -> None:
        """Move to the next sender, under the roster that governs instance `height`."""
        members, seated = [member.name for member in roster.members], roster.seated()
        if list(self.seats) != seated:
            self._reseat(roster, height)
        place = members.index(self.sender)
        candidates = [(self.round, name) for name in members[place + 1 :] if name in self.seats]
        candidates += [(self.round + 1, name) for name in seated]
        # 2f+1 always stay in rotation: time needs as many senders, and the faulty must not be
        # the only ones who can put an announcement in the log.
        kept = sorted(seated, key=lambda name: self.seats[name].passed_over_until)
        del kept[2 * roster.rules.f + 1 :]
        self.round, self.sender = next(
            (number, name)
            for number, name in candidates
            if name in kept or self.seats[name].passed_over_until <= number
        )

    def _reseat(self, roster: Roster, height: int) -> None:
        """Match the seats to a roster that has changed."""
        self.seats = {
            name: self.seats.get(name) or Seat(since_height=height, serial=height)
            for name in roster.seated()
        }
        # Whoever has lost its seat starts with a clean record if it is readmitted.
        for seat in self.seats.values():
            seat.badlist = roster.to_bits(self.seats.keys() & roster.from_bits(seat.badlist))
