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


def _verify_hex(signer: Signer, message: bytes, signature_hex: str) -> bool:
    try:
        return verify(signer.key.public, message, bytes.fromhex(signature_hex))
    except ValueError:
        return False


class SignedFields(NamedTuple):
    """What a request's signature covers."""

    method: str
    target: str  # the path and query, exactly as sent
    body_hash: str
    time_ms: int
    nonce: str

    @classmethod
    def fresh(cls, method: str, target: str, body: Buffer, now_ms: int) -> "SignedFields":
        """Describe a request that is about to be sent, with a new nonce."""
        return cls(method, target, digest(body).hex(), now_ms, secrets.token_hex(16))

    def headers(self, signer: Signer) -> dict[str, str]:
        """Sign the fields, and return the headers that carry them."""
        return {
            BODY_HASH: self.body_hash,
            TIME: str(self.time_ms),
            NONCE: self.nonce,
            SIGNATURE: signer.key.sign(_message("request", signer, *self)).hex(),
        }

    @classmethod
    def verified(
        cls, signer: Signer, method: str, target: str, headers: Mapping[str, str]
    ) -> "SignedFields":
        """Read the fields of a request, and raise `Refused` unless this key signed them.

        The caller has yet to check the body against its hash, and the time and nonce.
        """
        try:
            fields = cls(method, target, headers[BODY_HASH], int(headers[TIME]), headers[NONCE])
            signature = headers[SIGNATURE]
        except (KeyError, ValueError):
            raise Refused("The request is not signed. Use the `bard` command.") from None
        if not _verify_hex(signer, _message("request", signer, *fields), signature):
            raise Refused("The request is not signed with this node's key. Check --home.")
        return fields


def sign_answer(signer: Signer, request_signature: str, status: int, body: Buffer) -> str:
    """Sign an answer together with its request's signature, so that it fits no other request."""
    message = _message("answer", signer, request_signature, status, digest(body).hex())
    return signer.key.sign(message).hex()


def verify_answer(
    signer: Signer, request_signature: str, status: int, body: Buffer, signature: str
) -> bool:
    """Whether `signature` is what `sign_answer` gives for this request and answer."""
    message = _message("answer", signer, request_signature, status, digest(body).hex())
    return _verify_hex(signer, message, signature)
