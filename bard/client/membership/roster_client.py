"""Reads and changes the roster, through the member's own node."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import asdict

from bard.client.membership.new_home import OWN_ENTRY, roster_address, setting_key
from bard.client.node_client import NodeClient
from bard.errors import BardError
from bard.home.settings import SettingChoices
from bard.rsm.certificates import RosterChain
from bard.storage.ledger import membership as m
from bard.storage.roster_sync import Rosters
from bard.wire import founding
from bard.wire.codec import decode, encode
from bard.wire.founding import Invitation
from bard.wire.roster import MAX_MEMBERS, MIN_MEMBERS, Member, Roster, largest_f
from bard.wire.signed import Signer

_POLL_S = 0.25
_SEAT_TIMEOUT_S = 120.0


def f_zero_warning(roster: Roster) -> str | None:
    """Return a warning if the group withstands no malicious member."""
    seats = len(roster.seated())
    if roster.rules.f or seats < MIN_MEMBERS:
        return None
    remedy = "That takes five members and f = 1." if seats < 5 else "Use `bard group set f=1`."
    return (
        f"Warning: with {seats} members and f = 0, this group withstands crashes and lost disks, "
        f"but no malicious member. {remedy}"
    )


class Changes(NamedTuple):
    """What `group set` is to change. None stays as it is."""

    f: int | None = None
    address: str | None = None
    contribution: int | None = None
    undo_window_ms: int | None = None


def parse_changes(assignments: Sequence[str]) -> Changes:
    changes = Changes()
    for assignment in assignments:
        key, text = setting_key(assignment), assignment.partition("=")[2].strip()
        if "=" not in assignment or key not in ("f", "address", *OWN_ENTRY):
            raise BardError(
                f"{assignment!r} is no change that can be made here. Write contribution=SIZE, "
                "undo_window=DURATION, address=HOST:PORT or f=NUMBER. Your other settings are in "
                "bard.toml, and the group's are fixed at its founding."
            )
        if key == "address":
            changes = changes._replace(address=roster_address(text))
        elif key == "contribution":
            changes = changes._replace(contribution=SettingChoices([assignment]).contribution)
        elif key == "undo_window":
            changes = changes._replace(undo_window_ms=SettingChoices([assignment]).undo_window_ms())
        elif text in map(str, range(largest_f(MAX_MEMBERS) + 1)):
            changes = changes._replace(f=int(text))
        else:
            raise BardError(f"f cannot be {text!r}. Write 0 to {largest_f(MAX_MEMBERS)}.")
    if changes.f is not None and changes != Changes(changes.f):
        raise BardError("f is the authority's to set, and the rest is yours. Use two commands.")
    return changes


def fetch_rosters(node: NodeClient) -> RosterChain:
    """Fetch the charter, and every change of the roster since."""
    rosters = decode(node.rosters(), Rosters)
    return RosterChain(rosters.charter, rosters.handovers)


class RosterClient:
    """One member's changes to the roster. Each returns once it is in force."""

    def __init__(self, node: NodeClient, signer: Signer) -> None:
        self._node = node
        self._signer = signer
        self.name = signer.name

    def chain(self) -> RosterChain:
        return fetch_rosters(self._node)

    def _await_seat(self) -> Member:
        """Return our own entry, or raise if it has no seat.

        A home that was just recovered waits for its takeover first.
        """
        deadline = time.monotonic() + _SEAT_TIMEOUT_S
        while (member := self.chain().latest[self.name]).identity < self._signer.identity:
            if time.monotonic() > deadline:
                raise BardError(
                    "This node has not taken its seat yet, which needs the group's log. "
                    "Watch `bard status`, then try again."
                )
            time.sleep(_POLL_S)
        if member.identity > self._signer.identity:
            raise BardError(
                f"This home's identity is retired: `bard recover` moved {self.name} to another "
                "home. Use that one."
            )
        if member.standing != "seated":
            raise BardError(
                f"{self.name} holds no seat ({member.standing}), so it cannot change the roster. "
                "The group's authority can readmit it, through another member's node."
            )
        return member

    def submit(self, order: m.Order) -> None:
        self._await_seat()
        self._node.change_roster(encode(order))

    def update(self, address: str | None = None, contribution: int | None = None) -> None:
        member = self._await_seat()
        update = m.Update(
            member.address if address is None else address,
            member.contribution if contribution is None else contribution,
        )
        self._node.change_roster(encode(update))

    def set_undo_window(self, ms: int) -> None:
        self._await_seat()
        self._node.change_roster(encode(m.SetUndoWindow(ms)))

    def invitation(self, name: str) -> Invitation:
        """Make the invitation of a member that has been admitted."""
        chain = self.chain()
        roster = chain.latest
        others = (roster[one].address for one in roster.seated() if one != name)
        addresses = tuple(filter(None, others))
        return Invitation(founding.VERSION, chain.group, None, roster[name].keys[0], addresses)

    def check_may_leave(self) -> None:
        """Raise if the rules would refuse our leaving."""
        self._await_seat()
        m.changed(self.chain().verifier(), {}, self.name, m.Leave())

    def drain(self) -> Iterator[dict[str, int]]:
        """Stop lending. Yields the bytes still held for each member, until there are none."""
        self.update(contribution=0)
        while (report := self._node.read_status()).lent.owed:
            seated = (one for one in report.members if one.state != "evicted")
            yield {one.name: one.held_by_me for one in seated if one.held_by_me}
            time.sleep(_POLL_S)

    def leave(self) -> None:
        self._node.change_roster(encode(m.Leave()))


def roster_json(chain: RosterChain) -> dict[str, Any]:
    """Return what `bard group show --json` prints."""
    roster = chain.latest
    return {
        "group": chain.group.hex(),
        "epoch": roster.epoch,
        "version": roster.version,
        "rules": asdict(roster.rules),
        "members": [
            {
                "name": one.name,
                "standing": one.standing,
                "address": one.address,
                "contribution": one.contribution,
                "undo_window_ms": one.undo_window.ms,
                "identities_left": len(one.keys) - 1 - one.identity,
                "fingerprint": founding.fingerprint(one),
            }
            for one in roster.members
        ],
    }
