"""What a node needs from a network. TLS sockets provide it, and so does the simulator."""

from typing import NamedTuple, Protocol

from bard.errors import BardError
from bard.wire.codec import Buffer
from bard.wire.roster import Roster

MAX_PACKET_BYTES = 1 << 20
MAX_HEAD_BYTES = 1 << 17
MAX_PAYLOAD_BYTES = (8 << 20) + 4096


class Unreachable(BardError):
    """A call got no answer: no connection, a broken one, or no progress for too long."""


class Peer(NamedTuple):
    """Who the handshake proved to be at the other end."""

    name: str
    identity: int  # a linked identity's number, or `roster.READER`


class Parcel(NamedTuple):
    """A call's request or answer: a small encoded head, and a payload that may be large."""

    head: bytes
    payload: Buffer = b""


class Handler(Protocol):
    """What a network delivers to: the node."""

    def on_link_up(self, peer: Peer) -> None:
        """A new link is ready. Packets sent over an earlier one may have been lost."""

    def on_packet(self, peer: Peer, packet: bytes) -> None: ...

    async def on_call(self, peer: Peer, request: Parcel) -> Parcel: ...


class Network(Protocol):
    """Carries packets over links, and calls over connections of their own."""

    def set_roster(self, roster: Roster) -> None:
        """Accept every key in `roster`, and keep a link to each member that has not left."""

    def is_linked(self, name: str) -> bool: ...

    async def can_dial(self, name: str) -> bool:
        """Whether the member itself answers at its address, whatever way its link takes."""

    def send(self, name: str, packet: bytes) -> None:
        """Send a packet without waiting. It is dropped if the link is down or backed up."""

    async def call(self, name: str, request: Parcel, patience_s: float) -> Parcel:
        """Ask on a connection apart from the link, so that shards never delay a vote.

        Raises `Unreachable`: at once if the member refuses connections, else when no byte has
        moved for `patience_s`.
        """
