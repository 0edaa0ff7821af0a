"""Ed25519 keys, and the secrets that are derived from a member's master seed."""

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
        _remember(_cache_key(self.public, message, signature))
        return signature

    def __repr__(self) -> str:
        return f"Key({self.public.hex()[:8]})"


# Signatures known to be good. A vote arrives alone, then in a certificate, then in its relays.
_verified: OrderedDict[bytes, None] = OrderedDict()


def _cache_key(public: bytes, message: bytes, signature: bytes) -> bytes:
    return blake3(public + signature + message).digest()


def _remember(cache_key: bytes) -> None:
    _verified[cache_key] = None
    if len(_verified) > _REMEMBERED_SIGNATURES:
        _verified.popitem(last=False)


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    """Whether the signature is good. Recent good ones are cached, and not checked again."""
    if len(public) != 32 or len(signature) != 64:
        return False
    cache_key = _cache_key(public, message, signature)
    if cache_key not in _verified:
        try:
            crypto_sign_open(signature + message, public)
        except CryptoError:
            return False
        _remember(cache_key)
    return True


def derive(secret: bytes, purpose: str) -> bytes:
    """A 32-byte secret for one purpose, which reveals nothing of `secret` or of the others."""
    return blake3(secret, derive_key_context=f"bard 1 {purpose}").digest()


class MasterSeed:
    """The root of one member's secrets. It lives in the recovery kit and never on the node."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed

    def identity(self, number: int) -> Key:
        """One of the member's linked signing keys. A later one takes over after a loss."""
        return Key(derive(self.seed, f"identity {number}"))

    def reader(self) -> Key:
        """The kit's own key. It reads shards and sees to the trash, but stores nothing."""
        return Key(derive(self.seed, "reader"))

    def data_secret(self) -> bytes:
        """What the archive's keys and the object descriptors' key are derived from."""
        return derive(self.seed, "data")
