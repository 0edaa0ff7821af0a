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
    """Makes our announcements, and holds those of others until the log has them."""

    def __init__(self, log: Log, signer: Signer, send: Callable[[str, Message], None]) -> None:
        self._log = log
        self._signer = signer
        self._send = send
        self._heard: dict[tuple[str, int], Signed] = {}  # by announcer and serial
        self._passed_on: dict[str, int] = {}  # by announcer: the instance whose sender has it

    def hear(self, signed: Signed) -> None:
        """Verify an announcement, and keep it if it is timely."""
        # Canonical, and so of a fixed size: it goes into our batch.
        serial = self._log.chain.verifier().open_canonical(signed, Announcement).serial
        if self._is_timely(signed.signer, serial):
            self._heard[signed.signer, serial] = signed

    def _is_timely(self, name: str, serial: int) -> bool:
        """Whether a serial names the announcer's coming turn, or the one after in case we lag.

        Both are kept, so that neither hides the other.
        """
        seat = self._log.state.schedule.seats.get(name)
        return seat is not None and 0 <= serial - seat.serial <= 1

    def pending(self) -> list[Signed]:
        """The announcements that the log should heed and does not hold yet."""
        state = self._log.state
        if not self._heard:
            return []
        self._heard = {key: one for key, one in self._heard.items() if self._is_timely(*key)}
        return [
            signed
            for (name, serial), signed in self._heard.items()
            if state.schedule.heeds(name, Announcement(serial))
            and signed.identity == state.roster[name].identity
        ]

    def announce(self) -> None:
        """Tell every peer that we have work, unless we have done so or would not be heeded."""
        me, schedule = self._signer.name, self._log.state.schedule
        announcement = Announcement(schedule.seats[me].serial)
        known = self._heard.get((me, announcement.serial))
        is_new = known is None or known.identity != self._signer.identity
        if is_new and schedule.heeds(me, announcement):
            signed = self._heard[me, announcement.serial] = self._signer.sign(announcement)
            self._passed_on[me] = self._log.height
            for peer in schedule.seats:
                if peer != me:
                    self._send(peer, Announce(signed))

    def pass_on(self) -> None:
        """Send each pending announcement to the running instance's sender, once."""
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
