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

PayloadSize = Annotated[int, msgspec.Meta(ge=0, le=MAX_PAYLOAD)]


class Request(Tagged, frozen=True):
    target: Name
    nonce: Annotated[bytes, msgspec.Meta(max_length=16)]
    time_ms: Count  # service time, as far as the requester knows it
    body: Annotated[bytes, msgspec.Meta(max_length=MAX_REQUEST_BODY)]
    payload_size: PayloadSize
    payload_root: Hash


class Answer(Tagged, frozen=True):
    request_id: Hash
    body_hash: Hash
    payload_size: PayloadSize
    payload_root: Hash


class Reply(Record, frozen=True):
    """The body is outside the signed answer, so that a summary stays small."""

    answer: Signed
    body: Annotated[bytes, msgspec.Meta(max_length=MAX_REPLY_BODY)]


class Vow(Tagged, frozen=True):
    """The sender has made these requests. It takes a slot, and the witness draws one of them."""

    target: Name
    request_ids: Annotated[
        tuple[Hash, ...], msgspec.Meta(min_length=1, max_length=REQUESTS_PER_VOW)
    ]


class Summary(Tagged, frozen=True):
    """The answer to the request that was drawn. It frees the slot."""

    answer: Signed


class Escalation(Tagged, frozen=True):
    """Opens a case: the target must answer through the log."""

    request: Signed


class Withdrawal(Tagged, frozen=True):
    """Closes a case whose payload the sender lost before all of it was in the log."""

    target: Name


class Response(Tagged, frozen=True):
    """The reply to the oldest case against the sender."""

    reply: Reply


class Fragment(Tagged, frozen=True):
    """The next leaf of the payload of a request (from its requester) or its reply."""

    request_id: Hash
    number: Count
    data: Annotated[bytes, msgspec.Meta(max_length=LEAF_BYTES)]


class Bind(Tagged, frozen=True):
    subject: Hash


class Bound(Tagged, frozen=True):
    """A note: `member` knew of `subject` at this time."""

    member: Name
    subject: Hash
    time_ms: Count
    service_ms: Count


Command = Vow | Summary | Escalation | Withdrawal | Response | Fragment | Bind


def open_request(verifier: Verifier, signed: Signed) -> Request:
    """A request by any key of a member. The service decides what each key may ask."""
    if len(signed.body) > MAX_REQUEST_BODY + _ENVELOPE_BYTES:
        raise Malformed("The request is too long.")
    return verifier.open_any(signed, Request)


def open_answer(verifier: Verifier, signed: Signed) -> Answer:
    if len(signed.body) > _ENVELOPE_BYTES:
        raise Malformed("The answer is too long.")
    return verifier.open(signed, Answer)


def open_reply(verifier: Verifier, reply: Reply, request: Signed | None = None) -> Answer:
    answer = open_answer(verifier, reply.answer)
    if answer.body_hash != digest(reply.body):
        raise Malformed("The reply's body is not the one that was signed.")
    if request is not None:
        asked = (request.id, request.peek(Request).target)
        if (answer.request_id, reply.answer.signer) != asked:
            raise Malformed("The reply is to another request.")
    return answer
