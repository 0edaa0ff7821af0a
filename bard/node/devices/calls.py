"""What a device can ask its member's node. Each answer's head is a `DeviceAnswer`.

TLS has proved both keys and nobody else ever sees these, so only a new key needs a signature.
"""

from typing import Annotated

from msgspec import Meta

from bard.home.device import Addresses
from bard.wire.codec import Count, Hash, Record, Signature, Tagged
from bard.wire.keys import Key, verify

_JOINING = b"bard 2 device joins\0"

ObjectName = Annotated[str, Meta(max_length=200)]


class DeviceJoin(Tagged, frozen=True, tag="DeviceJoin"):
    """Trades the key of a code, which others may have seen, for this one. Answered by `Welcome`."""

    key: Hash
    proof: Signature  # by that key, whose public half every relay sees

    @classmethod
    def issue(cls, code_key: bytes, key: Key) -> "DeviceJoin":
        return cls(key.public, key.sign(_JOINING + code_key))

    def is_proven(self, code_key: bytes) -> bool:
        return verify(self.key, _JOINING + code_key, self.proof)


class DevicePut(Tagged, frozen=True, tag="DevicePut"):
    """Adds the payload as a new object. `session` is a secret that lasts for one command."""

    name: ObjectName
    session: Hash


class DeviceGet(Tagged, frozen=True, tag="DeviceGet"):
    name: ObjectName


class DeviceGetRange(Tagged, frozen=True, tag="DeviceGetRange"):
    """Asks for part of an object. The answer is as that of `GET /v1/ranges`."""

    name: ObjectName
    start: Count
    stop: Count


class DeviceList(Tagged, frozen=True, tag="DeviceList"):
    """Asks for the objects whose names sort after `after`. Answered by a `Page`."""

    prefix: ObjectName
    after: ObjectName


class DeviceWithdraw(Tagged, frozen=True, tag="DeviceWithdraw"):
    """Takes back a snapshot of the device's own that is not finished."""

    name: ObjectName
    session: Hash


class DeviceDoubt(Tagged, frozen=True, tag="DeviceDoubt"):
    prefix: ObjectName


class DeviceReport(Tagged, frozen=True, tag="DeviceReport"):
    """Asks for the status report, as JSON."""

    max_age_ms: Count


DeviceCall = (
    DeviceJoin
    | DevicePut
    | DeviceGet
    | DeviceGetRange
    | DeviceList
    | DeviceWithdraw
    | DeviceDoubt
    | DeviceReport
)


class DeviceAnswer(Record, frozen=True):
    """How a call went, and where the node can be reached now. Any result is the payload."""

    error: str  # a key of `home.signing.ERRORS`, or empty
    message: str
    addresses: Addresses


class Welcome(Record, frozen=True):
    grant: Signature
    data_secret: Hash


class Page(Record, frozen=True):
    objects: list[tuple[str, int]]
    is_last: bool
