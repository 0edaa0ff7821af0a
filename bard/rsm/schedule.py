"""Who sends the next instance, and whether it runs at once. Computed from the log alone."""

from operator import attrgetter

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm.records import Announcement, Batch
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier

# A member that is back says so, so passing it over can grow fast.
_PASS_OVER_ROUNDS = (16, 256, 4096, 65536)
UNHEEDED_ROUNDS = 4
_INDICTMENT_ROUNDS = 16


class Seat(msgspec.Struct, array_like=True):
    since_height: int = 0  # when the member was last admitted
    serial: int = 0  # counts its turns as sender, from `since_height` so that none repeats
    timeouts: int = 0  # in a row
    passed_over_until: int = 0  # a round
    unheeded_until: int = 0  # a round
    announced: bool = False
    badlist: bytes = b""
    may_indict_from: int = 0  # a round


_is_announced = attrgetter("announced")


class Schedule(msgspec.Struct, array_like=True):
    sender: str
    seats: dict[str, Seat]
    round: int = 0

    def is_busy(self) -> bool:
        return any(map(_is_announced, self.seats.values()))

    def is_present(self, name: str) -> bool:
        """Its latest turn as sender did not time out."""
        return name in self.seats and not self.seats[name].timeouts

    def heeds(self, name: str, announcement: Announcement) -> bool:
        """Whether this announcement would change the schedule."""
        seat = self.seats.get(name)
        if seat is None or seat.announced or self.round < seat.unheeded_until:
            return False
        return announcement.serial == seat.serial

    def voters(self) -> tuple[str, ...]:
        """In leading order: round the table from the sender, the absent last."""
        names = list(self.seats)
        place = names.index(self.sender)
        following = names[place + 1 :] + names[:place]
        return tuple(sorted(following, key=lambda name: not self.is_present(name)))

    def ration(self, batch: Batch | None) -> Batch | None:
        """A sender may call members untimely once after each timeout, and rarely otherwise.

        Else a spiteful one would make every round so dear that stalling the log would pay.
        """
        if batch is None:
            for seat in self.seats.values():
                seat.may_indict_from = 0
        elif any(batch.untimely):
            if self.round < self.seats[self.sender].may_indict_from:
                return replace(batch, untimely=b"")
            self.seats[self.sender].may_indict_from = self.round + _INDICTMENT_ROUNDS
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
        seat.announced = batch.more and self.round >= seat.unheeded_until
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
        self.seats = {
            name: self.seats.get(name) or Seat(since_height=height, serial=height)
            for name in roster.seated()
        }
        # Whoever has lost its seat starts with a clean record if it is readmitted.
        for seat in self.seats.values():
            seat.badlist = roster.to_bits(self.seats.keys() & roster.from_bits(seat.badlist))
