"""Announcements of work, on their way into the log.

An idle group runs one instance per heartbeat. A member with work announces it to all. Whoever
hears an announcement expects the next proposal at once, and so passes the announcement to the
sender: a member cannot get an honest sender timed out by telling everyone else.
"""

from collections.abc import Callable

from bard.rsm.log import Log
from bard.rsm.messages import Announce, Message
from bard.rsm.records import Announcement
from bard.wire.signed import Signed, Signer


class Pacing:
    def __init__(self, log: Log, signer: Signer, send: Callable[[str, Message], None]) -> None:
        self._log = log
        self._signer = signer
        self._send = send
        self._heard: dict[str, tuple[Announcement, Signed]] = {}
        self._passed_on: dict[str, int] = {}  # by announcer: the instance whose sender has it

    def hear(self, signed: Signed) -> None:
        announcement = self._log.chain.verifier().open_seated(signed, Announcement)
        known = self._heard.get(signed.signer)
        if known is None or (known[1].identity, known[0].serial) < (
            signed.identity,
            announcement.serial,
        ):
            self._heard[signed.signer] = (announcement, signed)

    def pending(self) -> list[Signed]:
        """The announcements that the log should heed and does not hold yet."""
        state = self._log.state
        return [
            signed
            for name, (announcement, signed) in self._heard.items()
            if state.schedule.heeds(name, announcement)
            and signed.identity == state.roster[name].identity
        ]

    def announce(self) -> None:
        me, schedule = self._signer.name, self._log.state.schedule
        announcement = Announcement(schedule.seats[me].serial)
        is_new = me not in self._heard or self._heard[me][0] != announcement
        if is_new and schedule.heeds(me, announcement):
            self._heard[me] = (announcement, self._signer.sign(announcement))
            self._passed_on[me] = self._log.height
            for peer in schedule.seats:
                if peer != me:
                    self._send(peer, Announce(self._heard[me][1]))

    def pass_on(self) -> None:
        sender = self._log.state.schedule.sender
        for signed in self.pending():
            if (
                sender != self._signer.name
                and self._passed_on.get(signed.signer) != self._log.height
            ):
                self._passed_on[signed.signer] = self._log.height
                self._send(sender, Announce(signed))

    def resend(self, peer: str) -> None:
        for signed in self.pending():
            self._send(peer, Announce(signed))
