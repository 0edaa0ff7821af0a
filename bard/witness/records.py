"""Requests and answers between two members, and the commands that show them to the witness.

A payload travels beside its statement, which names it by size and Merkle root.
"""

from typing import Annotated

import msgspec

from bard.errors import Malformed
from bard.wire.codec import Count, Hash, Name, Record, Tagged, digest
from bard.wire.merkle import LEAF_BYTES
from bard.wire.signed import Signed, Verifier

# A request with its reply fits one proposal, next to a fragment of someone else's.
MAX_REQUEST_BODY = 6 << 10
MAX_REPLY_BODY = 14 << 10
MAX_PAYLOAD = (8 << 20) + 4096
REQUESTS_PER_VOW = 32
_ENVELOPE_BYTES = 160
MAX_REQUEST_BYTES = MAX_REQUEST_BODY + _ENVELOPE_BYTES

PayloadSize = Annotated[int, msgspec.Meta(ge=0, le=MAX_PAYLOAD)]


class Request(Tagged, frozen=True, tag="Request"):
    """What one member asks of another. `body` is the application's."""

    target: Name
    nonce: Annotated[bytes, msgspec.Meta(max_length=16)]
    time_ms: Count  # service time, as far as the requester knows it
    body: Annotated[bytes, msgspec.Meta(max_length=MAX_REQUEST_BODY)]
    payload_size: PayloadSize
    payload_root: Hash


class Answer(Tagged, frozen=True, tag="Answer"):
    """The target's signed word on a request. It names the reply's body and payload by hash."""

    request_id: Hash
    body_hash: Hash
    payload_size: PayloadSize
    payload_root: Hash


class Reply(Record, frozen=True):
    """A signed answer with its body. The body is outside it, so that a summary stays small."""

    answer: Signed
    body: Annotated[bytes, msgspec.Meta(max_length=MAX_REPLY_BODY)]


class Vow(Tagged, frozen=True, tag="Vow"):
    """The sender has made these requests. It takes a slot, and the witness draws one of them."""

    target: Name
    request_ids: Annotated[
        tuple[Hash, ...], msgspec.Meta(min_length=1, max_length=REQUESTS_PER_VOW)
    ]


class Summary(Tagged, frozen=True, tag="Summary"):
    """The answer to the request that was drawn. It frees the slot."""

    answer: Signed


class Escalation(Tagged, frozen=True, tag="Escalation"):
    """Opens a case: the target must answer through the log."""

    request: Signed


class Withdrawal(Tagged, frozen=True, tag="Withdrawal"):
    """Closes a case whose payload the sender lost before all of it was in the log."""

    target: Name


class Response(Tagged, frozen=True, tag="Response"):
    """The reply to the oldest case against the sender."""

    reply: Reply


class Fragment(Tagged, frozen=True, tag="Fragment"):
    """The next leaf of the payload of a request (from its requester) or its reply."""

    request_id: Hash
    number: Count
    data: Annotated[bytes, msgspec.Meta(max_length=LEAF_BYTES)]


class Bind(Tagged, frozen=True, tag="Bind"):
    """Asks the group to certify, as a `Bound`, that the sender knows of this hash now."""

    subject: Hash


class Bound(Tagged, frozen=True, tag="Bound"):
    """A note: `member` knew of `subject` at this time."""

    member: Name
    subject: Hash
    time_ms: Count
    service_ms: Count


Command = Vow | Summary | Escalation | Withdrawal | Response | Fragment | Bind


def open_request(verifier: Verifier, signed: Signed) -> Request:
    """Verify a request by any key of a member. The service decides what each key may ask."""
    if len(signed.body) > MAX_REQUEST_BYTES:
        raise Malformed("The request is too long.")
    return verifier.open_any(signed, Request)


def open_answer(verifier: Verifier, signed: Signed) -> Answer:
    if len(signed.body) > _ENVELOPE_BYTES:
        raise Malformed("The answer is too long.")
    return verifier.open(signed, Answer)


def open_reply(verifier: Verifier, reply: Reply, request: Signed | None = None) -> Answer:
    """Verify a reply and return its answer.

    With `request`, it must be its target's answer to it.
    """
    answer = open_answer(verifier, reply.answer)
    if answer.body_hash != digest(reply.body):
        raise Malformed("The reply's body is not the one that was signed.")
    if request is not None:
        asked = (request.id, request.peek(Request).target)
        if (answer.request_id, reply.answer.signer) != asked:
            raise Malformed("The reply is to another request.")
    return answer
