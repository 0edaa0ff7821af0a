"""The secrets in a device's home. None of them is a key that a storer obeys or serves."""

from typing import Annotated

from msgspec import Meta

from bard.home.folder import Home, write_private
from bard.wire.armor import armor, decode_versioned, naming, read_armored, unarmor
from bard.wire.codec import Hash, Name, Record, Signature, encode

VERSION = 1
_LABEL = "device identity"

Addresses = Annotated[tuple[Annotated[str, Meta(max_length=262)], ...], Meta(max_length=32)]


class Credentials(Record, frozen=True):
    """What it takes to reach a member's node as its device. A device's code is one of these."""

    version: int
    group: Hash
    member: Name
    name: Name
    node_key: Hash
    key_seed: Hash
    grant: Signature  # the node's, on the certificate for that key
    addresses: Addresses  # of the node, then of members that may relay to it

    def __repr__(self) -> str:
        return f"Credentials({self.member}, {self.name})"


class DeviceIdentity(Record, frozen=True):
    version: int
    credentials: Credentials
    data_secret: Hash

    def __repr__(self) -> str:
        return f"DeviceIdentity({self.credentials})"


def write_device(home: Home, identity: DeviceIdentity) -> None:
    write_private(home.device_file, armor(encode(identity), _LABEL).encode())


def read_device(home: Home) -> DeviceIdentity:
    with naming(home.device_file):
        data = unarmor(read_armored(home.device_file), _LABEL)
        return decode_versioned(data, DeviceIdentity, VERSION, _LABEL)
