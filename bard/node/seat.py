"""A member's dealings with the roster, through its own node."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import asdict

from bard.client.node import NodeClient
from bard.errors import BardError
from bard.node.homes import key_of, roster_address
from bard.node.settings import Choices
from bard.rsm.notary import RosterChain
from bard.storage import membership as m
from bard.storage.liaison import Rosters
from bard.wire import founding
from bard.wire.codec import decode, encode
from bard.wire.founding import Invitation
from bard.wire.roster import MAX_MEMBERS, Member, Roster, largest_f
from bard.wire.signed import Signer

_POLL_S = 0.25
_SEAT_PATIENCE_S = 120.0


def weakness(roster: Roster) -> str | None:
    if roster.rules.f:
        return None
    seats = len(roster.seated())
    remedy = "That takes five members and f = 1." if seats < 5 else "Use `bard group set f=1`."
    return (
        f"Warning: with {seats} members and f = 0, this group withstands crashes and lost disks, "
        f"but no malicious member. {remedy}"
    )


def parse_changes(assignments: Sequence[str]) -> tuple[int | None, str | None, int | None]:
    """The new f, address and contribution, each None if it is to stay."""
    f = address = contribution = None
    for assignment in assignments:
        key, text = key_of(assignment), assignment.partition("=")[2].strip()
        if "=" not in assignment or key not in ("f", "address", "contribution"):
            raise BardError(
                f"{assignment!r} is no change that can be made here. Write contribution=SIZE, "
                "address=HOST:PORT or f=NUMBER. Your other settings are in bard.toml, "
                "and the group's are fixed at its founding."
            )
        if key == "address":
            address = roster_address(text)
        elif key == "contribution":
            contribution = Choices([assignment]).contribution
        elif text in map(str, range(largest_f(MAX_MEMBERS) + 1)):
            f = int(text)
        else:
            raise BardError(f"f cannot be {text!r}. Write 0 to {largest_f(MAX_MEMBERS)}.")
    if f is not None and (address, contribution) != (None, None):
        raise BardError("f is the authority's to set, and the rest is yours. Use two commands.")
    return f, address, contribution


class Seat:
    def __init__(self, node: NodeClient, signer: Signer) -> None:
        self._node = node
        self._signer = signer
        self.name = signer.name

    def chain(self) -> RosterChain:
        rosters = decode(self._node.rosters(), Rosters)
        return RosterChain(rosters.charter, rosters.handovers)

    def _await_seat(self) -> Member:
        """Our own entry. A home that was just recovered has to wait for its takeover."""
        deadline = time.monotonic() + _SEAT_PATIENCE_S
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

    def invitation(self, name: str) -> Invitation:
        chain = self.chain()
        roster = chain.latest
        others = (roster[one].address for one in roster.seated() if one != name)
        addresses = tuple(filter(None, others))
        return Invitation(founding.VERSION, chain.group, None, roster[name].keys[0], addresses)

    def check_may_leave(self) -> None:
        self._await_seat()
        m.changed(self.chain().verifier(), {}, self.name, m.Leave())

    def drain(self) -> Iterator[dict[str, int]]:
        """Stop lending. Yields the bytes still held for each member, until there are none."""
        self.update(contribution=0)
        while (report := self._node.status())["lent"]["owed"]:
            seated = (one for one in report["members"] if one["state"] != "evicted")
            yield {one["name"]: one["held_by_me"] for one in seated if one["held_by_me"]}
            time.sleep(_POLL_S)

    def leave(self) -> None:
        self._node.change_roster(encode(m.Leave()))


def summary(chain: RosterChain) -> dict[str, Any]:
    roster = chain.latest
    return {
        "group": chain.group.hex(),
        "epoch": roster.epoch,
        "rules": asdict(roster.rules),
        "members": [
            {
                "name": one.name,
                "standing": one.standing,
                "address": one.address,
                "contribution": one.contribution,
                "identities_left": len(one.keys) - 1 - one.identity,
                "fingerprint": founding.fingerprint(one),
            }
            for one in roster.members
        ],
    }
