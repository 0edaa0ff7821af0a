"""Every key of an archive, derived from the member's secret."""

from blake3 import blake3

from bard.archive.records import Kind

SECRET_BYTES = 32


class Keys:
    def __init__(self, secret: bytes) -> None:
        if len(secret) != SECRET_BYTES:
            raise ValueError(f"The secret has {len(secret)} bytes instead of {SECRET_BYTES}.")

        def derive(purpose: str) -> bytes:
            return blake3(secret, derive_key_context=f"bard archive 1 {purpose}").digest()

        self._objects = derive("object keys")
        self.id_keys = {kind: derive(f"{kind} chunk ids") for kind in Kind}
        # The chunker takes a seed of 0 to mean "no key".
        self.chunker_seed = int.from_bytes(derive("chunker seed")[:8], "little") >> 1 or 1
        self.cache_name = derive("cache name")[:8].hex()

    def chunk_id(self, kind: Kind, chunk: bytes | memoryview) -> bytes:
        """A keyed hash of the chunk, so that nobody without the secret can test a guess at it."""
        return blake3(chunk, key=self.id_keys[kind]).digest()

    def object_key(self, name: str, header: bytes) -> bytes:
        """Derive the key that encrypts one object.

        The header's salt makes the key fresh; the name stops one object posing as another.
        """
        return blake3(header + name.encode(), key=self._objects).digest()
