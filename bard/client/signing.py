"""How API requests and answers are signed. The node and its client both hold the identity's key."""

import secrets
from collections.abc import Mapping
from typing import NamedTuple

from bard.errors import BardError, Malformed, ObjectMissing, ObjectUnreadable
from bard.wire.codec import Buffer, digest
from bard.wire.keys import verify
from bard.wire.signed import Signer

TIME = "Bard-Time"
NONCE = "Bard-Nonce"
BODY_HASH = "Bard-Body-Hash"
SIGNATURE = "Bard-Signature"


class Refused(BardError):
    """A request that is unsigned, altered, stale or replayed."""


# An error's name on the wire, its type and its HTTP status; the most specific first.
ERRORS: dict[str, tuple[type[BardError], int]] = {
    "refused": (Refused, 401),
    "object-missing": (ObjectMissing, 404),
    "object-unreadable": (ObjectUnreadable, 502),
    "malformed": (Malformed, 400),
    "failed": (BardError, 503),
}


def _message(kind: str, signer: Signer, *fields: object) -> bytes:
    lines = (f"bard 1 api {kind}", signer.group.hex(), *fields)
    return "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")


def _holds(signer: Signer, message: bytes, signature_hex: str) -> bool:
    try:
        return verify(signer.key.public, message, bytes.fromhex(signature_hex))
    except ValueError:
        return False


class Claim(NamedTuple):
    """What a request's signature covers."""

    method: str
    target: str  # the path and query, exactly as sent
    body_hash: str
    time_ms: int
    nonce: str

    @classmethod
    def fresh(cls, method: str, target: str, body: Buffer, now_ms: int) -> "Claim":
        return cls(method, target, digest(body).hex(), now_ms, secrets.token_hex(16))

    def headers(self, signer: Signer) -> dict[str, str]:
        return {
            BODY_HASH: self.body_hash,
            TIME: str(self.time_ms),
            NONCE: self.nonce,
            SIGNATURE: signer.key.sign(_message("request", signer, *self)).hex(),
        }

    @classmethod
    def open(cls, signer: Signer, method: str, target: str, headers: Mapping[str, str]) -> "Claim":
        try:
            claim = cls(method, target, headers[BODY_HASH], int(headers[TIME]), headers[NONCE])
            signature = headers[SIGNATURE]
        except (KeyError, ValueError):
            raise Refused("The request is not signed. Use the `bard` command.") from None
        if not _holds(signer, _message("request", signer, *claim), signature):
            raise Refused("The request is not signed with this node's key. Check --home.")
        return claim


def sign_answer(signer: Signer, request_signature: str, status: int, body: Buffer) -> str:
    """Bound to the request's signature, an answer cannot stand in for another."""
    message = _message("answer", signer, request_signature, status, digest(body).hex())
    return signer.key.sign(message).hex()


def answer_holds(
    signer: Signer, request_signature: str, status: int, body: Buffer, signature: str
) -> bool:
    message = _message("answer", signer, request_signature, status, digest(body).hex())
    return _holds(signer, message, signature)
