"""TLS contexts that trust the roster's keys and nothing else.

Python's `ssl` has no verification callback, and the roster holds bare keys. So each key is wrapped
in a trust anchor that we make ourselves: OpenSSL never checks an anchor's own signature. A node
presents a leaf for its key, signed by that key, which chains to that anchor.

A member can also sign a leaf for some other key. Only the leaf's key is proved by the handshake, so
that key alone says who the peer is.
"""

import os
import ssl
from datetime import UTC, datetime
from functools import cached_property, lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from bard.errors import Malformed
from bard.wire.keys import Key, derive
from bard.wire.roster import Roster
from bard.wire.signed import Signer

# Valid at any time that a wrong clock can show.
_NOT_BEFORE = datetime(1950, 1, 1, tzinfo=UTC)
_NOT_AFTER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def roster_keys(roster: Roster) -> frozenset[bytes]:
    return frozenset(key for one in roster.members for key in (*one.keys, one.reader_key))


class Contexts:
    """Both ends of mutual TLS 1.3, for one own key and one set of trusted keys."""

    def __init__(self, signer: Signer, trusted: frozenset[bytes]) -> None:
        self._signer = signer
        self.trusted = trusted

    @cached_property
    def client(self) -> ssl.SSLContext:
        return self._build(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))

    @cached_property
    def server(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.num_tickets = 0  # no resumption: every connection proves its key
        return self._build(context)

    def _build(self, context: ssl.SSLContext) -> ssl.SSLContext:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(cadata=b"".join(map(_anchor, self.trusted)))
        # `ssl` loads keys from paths only. This path names memory.
        with open(os.memfd_create("bard-tls"), "wb") as file:
            file.write(_key_and_leaf(self._signer.key, self._signer.group))
            file.flush()
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context


def key_of(certificate: bytes) -> bytes:
    try:
        key = x509.load_der_x509_certificate(certificate).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise Malformed("its certificate does not parse") from None
    if not isinstance(key, Ed25519PublicKey):
        raise Malformed("its certificate holds no Ed25519 key")
    return key.public_bytes_raw()


def is_of_group(certificate: bytes, group: bytes) -> bool:
    """What the peer claims. It serves to word a refusal, and proves nothing."""
    return _subject(group).encode() in certificate


def _subject(group: bytes) -> str:
    return f"bard {derive(group, 'certificate')[:16].hex()}"


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _draft(subject: str, public: bytes) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_name(public.hex()),
        subject_name=_name(subject),
        public_key=Ed25519PublicKey.from_public_bytes(public),
        serial_number=x509.random_serial_number(),
        not_valid_before=_NOT_BEFORE,
        not_valid_after=_NOT_AFTER,
    )


@lru_cache(maxsize=1024)
def _anchor(public: bytes) -> bytes:
    is_authority = x509.BasicConstraints(ca=True, path_length=0)
    draft = _draft(public.hex(), public).add_extension(is_authority, critical=True)
    return draft.sign(Ed25519PrivateKey.generate(), None).public_bytes(Encoding.DER)


def _key_and_leaf(key: Key, group: bytes) -> bytes:
    private = Ed25519PrivateKey.from_private_bytes(key.seed)
    leaf = _draft(_subject(group), key.public).sign(private, None).public_bytes(Encoding.PEM)
    return private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + leaf
