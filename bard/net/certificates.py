"""TLS contexts that trust the roster's keys and nothing else.

Python's `ssl` has no verification callback, and the roster holds bare keys. So each key is wrapped
in a trust anchor that we make ourselves: OpenSSL never checks an anchor's own signature. A node
presents a leaf for its key, signed by that key, which chains to that anchor.

A member can also sign a leaf for some other key. Only the leaf's key is proved by the handshake, so
that key alone says who the peer is. Such a leaf makes the peer one of that member's devices, and
its signature is the device's *grant*.
"""

import ssl
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cached_property, lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from bard.errors import Malformed
from bard.system.files import path_to_secret
from bard.wire.keys import Key, derive, verify
from bard.wire.roster import Roster
from bard.wire.signed import Signer

# Valid at any time that a wrong clock can show.
_NOT_BEFORE = datetime(1950, 1, 1, tzinfo=UTC)
_NOT_AFTER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def roster_keys(roster: Roster) -> frozenset[bytes]:
    """Every key of every member, the read-only ones included, and those of the invites."""
    keys = frozenset(key for one in roster.members for key in (*one.keys, one.reader_key))
    return keys.union(one.key for one in roster.invites)


class Contexts:
    """Both ends of mutual TLS 1.3, for one own key and one set of trusted keys."""

    def __init__(self, signer: Signer, trusted: frozenset[bytes], leaf: bytes = b"") -> None:
        """`leaf` is the certificate to present, in DER, if the key does not sign its own."""
        self._signer = signer
        self._leaf = leaf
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
        key, leaf = _key_and_leaf(self._signer.key, self._signer.group, self._leaf)
        # `ssl` loads keys from paths only.
        with path_to_secret(leaf) as leaf_path, path_to_secret(key) as key_path:
            context.load_cert_chain(leaf_path, key_path)
        return context


def key_of(certificate: bytes) -> bytes:
    """The Ed25519 public key in a DER certificate."""
    try:
        key = x509.load_der_x509_certificate(certificate).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise Malformed("its certificate does not parse") from None
    if not isinstance(key, Ed25519PublicKey):
        raise Malformed("its certificate holds no Ed25519 key")
    return key.public_bytes_raw()


def is_of_group(certificate: bytes, group: bytes) -> bool:
    """Whether a certificate names this group. That proves nothing, and only words a refusal."""
    return _subject(group).encode() in certificate


def sign_grant(node: Key, group: bytes, device: bytes) -> bytes:
    """The node's signature on the certificate for a device's key."""
    return node.sign(_unsigned_leaf(node.public, group, device).tbs_certificate_bytes)


def granted_leaf(node: bytes, group: bytes, device: bytes, grant: bytes) -> bytes:
    """A device's certificate, in DER, which ends with the signature. So a code needs only that."""
    return _unsigned_leaf(node, group, device).public_bytes(Encoding.DER)[: -len(grant)] + grant


def granter_of(certificate: bytes, keys: Iterable[bytes]) -> bytes:
    """Which of `keys` signed a certificate that `key_of` has accepted, or nothing."""
    leaf = x509.load_der_x509_certificate(certificate)
    signed = leaf.tbs_certificate_bytes
    return next((key for key in keys if verify(key, signed, leaf.signature)), b"")


def _unsigned_leaf(node: bytes, group: bytes, device: bytes) -> x509.Certificate:
    """A device's certificate, signed by a throwaway key. All the rest is the same each time."""
    public, subject = Ed25519PublicKey.from_public_bytes(device), _name(_subject(group))
    draft = x509.CertificateBuilder(_name(node.hex()), subject, public, 1, _NOT_BEFORE, _NOT_AFTER)
    return draft.sign(Ed25519PrivateKey.generate(), None)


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
    """A trust anchor for a key, in DER, signed by a throwaway key."""
    is_authority = x509.BasicConstraints(ca=True, path_length=0)
    draft = _draft(public.hex(), public).add_extension(is_authority, critical=True)
    return draft.sign(Ed25519PrivateKey.generate(), None).public_bytes(Encoding.DER)


def _key_and_leaf(key: Key, group: bytes, given: bytes = b"") -> tuple[bytes, bytes]:
    """Our private key and the certificate that we present, in PEM."""
    private = Ed25519PrivateKey.from_private_bytes(key.seed)
    leaf = _draft(_subject(group), key.public).sign(private, None).public_bytes(Encoding.PEM)
    leaf = ssl.DER_cert_to_PEM_cert(given).encode() if given else leaf
    return private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), leaf
