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
from bard.wire.versions import Added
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
        """Whether the leaves have the Merkle root that was signed."""
        return merkle.root(self.payload()) == self.root


class Case(msgspec.Struct, array_like=True):
    """An escalated request, and as much of it and of its reply as is in the log."""

    request: Signed
    target: str
    upload: Upload
    reply: Reply | None = None
    reply_upload: Upload | None = None
    most_leaves: Added[int] = 0  # that any reply has reached; only a further one is progress


class PendingRequests(msgspec.Struct, array_like=True):
    """The complete requests that one target owes an answer to."""

    deadline: Deadline
    cases: list[Case]


class Closed(Record, frozen=True):
    """An event: a case was answered."""

    request: Signed
    reply: Reply
    payload: bytes


class Cases(msgspec.Struct, array_like=True):
    """Every open case: those whose request is still arriving, and those that await an answer."""

    uploading: list[Case] = []  # their payloads are not yet whole
    pending_by_target: dict[str, PendingRequests] = {}

    def of(self, requester: str) -> list[Case]:
        """The open cases of one requester."""
        owed = (case for pending in self.pending_by_target.values() for case in pending.cases)
        return [case for case in (*self.uploading, *owed) if case.request.signer == requester]

    def has_room(self, requester: str, target: str, payload_size: int) -> bool:
        """Whether the requester may open a case of this size against this target."""
        cases = self.of(requester)
        used = sum(case.upload.size for case in cases)
        return used + payload_size <= MAX_PAYLOAD and all(case.target != target for case in cases)

    def owed_by(self, target: str) -> Case | None:
        """The case that a target must answer next."""
        return self.pending_by_target[target].cases[0] if target in self.pending_by_target else None

    def add_pending(self, case: Case, deadline: Deadline) -> None:
        """Queue a complete request for its target. `deadline` applies only if it has no other."""
        self.pending_by_target.setdefault(case.target, PendingRequests(deadline, [])).cases.append(
            case
        )

    def close_first(self, target: str, next_deadline: Deadline) -> None:
        """Remove the target's oldest case, and renew its deadline for the rest."""
        pending = self.pending_by_target[target]
        pending.cases, pending.deadline = pending.cases[1:], next_deadline
        if not pending.cases:
            del self.pending_by_target[target]

    def drop_member(self, member: str) -> None:
        """Drop the cases against a member that lost its seat, and those it had not finished."""
        self.pending_by_target.pop(member, None)
        self.uploading = [
            one for one in self.uploading if member not in (one.request.signer, one.target)
        ]
