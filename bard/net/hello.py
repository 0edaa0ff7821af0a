"""The first frame in each direction: the dialer's hello and the listener's reply."""

from typing import TypeVar

from bard.errors import BardError, Malformed, UnknownVersion
from bard.net.frames import HELLO_LIMIT, read_head, write_head
from bard.net.stream import Stream
from bard.wire.codec import Hash, Name, Record, decode, encode

VERSION = 1
LINK = "link"
CALLS = "calls"
DIAL_BACK = "summoned"  # the listener asked for this connection, and says the next hello
RELAY_LINK = "relay-link"  # join me to the target
RELAY_CALLS = "relay-calls"
TUNNEL = "tunnel"  # from a relay: another member's TLS session follows
DEVICE = -3  # in place of an identity number: a key that the member's node has signed

R = TypeVar("R", bound=Record)

# Only the code travels, so a peer's text never reaches a log or a terminal.
_REFUSALS = {
    "version": "the two nodes speak different versions of the peer protocol",
    "group": "the two nodes belong to different groups",
    "key": "the dialer's key is not the one that the roster lists for it",
    "purpose": "the listener does not offer this kind of connection",
    "no-link": "this key gets no link",
    "superseded": "a later identity of the member has the link",
    "crossed": "both nodes dialed at once, and the other dial stands",
    "unasked": "the listener is not waiting to be dialed back",
    "no-route": "the relay cannot reach that member",
    "relay-full": "the relay carries as much for this member as it will",
    "too-often": "this key opens connections faster than the listener allows",
    "device-retired": "the device's key was not signed by its member's present identity",
    "device-removed": "the member's node does not list this device",
    "code-used": "the device's code has been used",
    "code-expired": "the device's code has expired",
}


class Refused(BardError):
    """A connection was turned down. `code` is a key of `_REFUSALS`, and travels in the `Reply`."""

    def __init__(self, code: str) -> None:
        super().__init__(_REFUSALS.get(code, "the listener refused for an unknown reason"))
        self.code = code


class Hello(Record, frozen=True):
    """Who dials, and for what purpose.

    It names the dialer because nothing stops one member from listing another's key too.
    """

    group: Hash
    name: Name
    identity: int
    purpose: str
    target: str = ""


class Reply(Record, frozen=True):
    """The listener's answer to a hello: empty to accept, or the code of a refusal."""

    refusal: str = ""


def write_greeting(stream: Stream, greeting: Hello | Reply) -> None:
    write_head(stream, bytes([VERSION]) + encode(greeting))


async def read_greeting(stream: Stream, kind: type[R]) -> R:
    return decode_greeting(await read_head(stream, HELLO_LIMIT), kind)


def decode_greeting(frame: bytes, kind: type[R]) -> R:
    if not frame:
        raise Malformed("its hello is empty")
    if frame[0] != VERSION:
        raise UnknownVersion("peer's hello", frame[0])
    return decode(frame[1:], kind)
