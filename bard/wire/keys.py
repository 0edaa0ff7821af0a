"""Ed25519 keys, and the secrets that one master seed stands for."""

from collections import OrderedDict

from blake3 import blake3
from nacl.bindings import crypto_sign, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import CryptoError

IDENTITIES = 8
_REMEMBERED_SIGNATURES = 8192


class Key:
    """A private signing key."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self.public, self._secret = crypto_sign_seed_keypair(seed)

    def sign(self, message: bytes) -> bytes:
        signature = crypto_sign(message, self._secret)[:64]
        _remember(_fingerprint(self.public, message, signature))
        return signature

    def __repr__(self) -> str:
        return f"Key({self.public.hex()[:8]})"


# One vote arrives alone, then in a certificate, then in every relay of that certificate.
_good: OrderedDict[bytes, None] = OrderedDict()


def _fingerprint(public: bytes, message: bytes, signature: bytes) -> bytes:
    return blake3(public + signature + message).digest()


def _remember(fingerprint: bytes) -> None:
    _good[fingerprint] = None
    if len(_good) > _REMEMBERED_SIGNATURES:
        _good.popitem(last=False)


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    if len(public) != 32 or len(signature) != 64:
        return False
    fingerprint = _fingerprint(public, message, signature)
    if fingerprint not in _good:
        try:
            crypto_sign_open(signature + message, public)
        except CryptoError:
            return False
        _remember(fingerprint)
    return True


def derive(secret: bytes, purpose: str) -> bytes:
    return blake3(secret, derive_key_context=f"bard 1 {purpose}").digest()


class MasterSeed:
    """The root of one member's secrets. It lives in the recovery kit and never on the node."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed

    def identity(self, number: int) -> Key:
        return Key(derive(self.seed, f"identity {number}"))

    def reader(self) -> Key:
        """A key that may list and retrieve the member's shards, and nothing else."""
        return Key(derive(self.seed, "reader"))

    def data_secret(self) -> bytes:
        """What the archive's keys and the object descriptors' key are derived from."""
        return derive(self.seed, "data")
