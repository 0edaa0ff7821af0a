"""The slow path: requests that must be answered through the log (the report's section 6.1).

Invariants:

- A requester has one case per target, and `MAX_PAYLOAD` bytes of requests in all.
- A target answers its cases oldest first, and has one deadline, which each answer renews. A flood
  of requests therefore convicts nobody.
"""

import msgspec

from bard.errors import Malformed
from bard.wire import merkle
from bard.wire.codec import Record
from bard.wire.signed import Signed
from bard.witness.clock import Deadline
from bard.witness.records import MAX_PAYLOAD, Fragment, Reply


class Upload(msgspec.Struct, array_like=True):
    """A payload on its way through the log, a leaf at a time."""

    size: int
    root: bytes
    leaves: list[bytes] = []

    def is_whole(self) -> bool:
        return len(self.leaves) == merkle.leaf_count(self.size)

    def add(self, fragment: Fragment) -> None:
        expected = (len(self.leaves), merkle.leaf_size(self.size, len(self.leaves)))
        if self.is_whole() or (fragment.number, len(fragment.data)) != expected:
            raise Malformed("The fragment is not the next one.")
        self.leaves.append(fragment.data)

    def payload(self) -> bytes:
        return b"".join(self.leaves)

    def is_genuine(self) -> bool:
        return merkle.root(self.payload()) == self.root


class Case(msgspec.Struct, array_like=True):
    request: Signed
    target: str
    upload: Upload
    reply: Reply | None = None
    reply_upload: Upload | None = None


class Docket(msgspec.Struct, array_like=True):
    """The complete requests that one target owes an answer to."""

    deadline: Deadline
    cases: list[Case]


class Closed(Record, frozen=True):
    """An event: a case was answered."""

    request: Signed
    reply: Reply
    payload: bytes


class Cases(msgspec.Struct, array_like=True):
    opening: list[Case] = []  # their payloads are not yet whole
    dockets: dict[str, Docket] = {}

    def of(self, requester: str) -> list[Case]:
        owed = (case for docket in self.dockets.values() for case in docket.cases)
        return [case for case in (*self.opening, *owed) if case.request.signer == requester]

    def has_room(self, requester: str, target: str, payload_size: int) -> bool:
        cases = self.of(requester)
        used = sum(case.upload.size for case in cases)
        return used + payload_size <= MAX_PAYLOAD and all(case.target != target for case in cases)

    def owed_by(self, target: str) -> Case | None:
        return self.dockets[target].cases[0] if target in self.dockets else None

    def file(self, case: Case, deadline: Deadline) -> None:
        self.dockets.setdefault(case.target, Docket(deadline, [])).cases.append(case)

    def close_first(self, target: str, next_deadline: Deadline) -> None:
        docket = self.dockets[target]
        docket.cases, docket.deadline = docket.cases[1:], next_deadline
        if not docket.cases:
            del self.dockets[target]

    def dismiss(self, member: str) -> None:
        """Drop the cases against a member that lost its seat, and those it had not finished."""
        self.dockets.pop(member, None)
        self.opening = [
            one for one in self.opening if member not in (one.request.signer, one.target)
        ]
