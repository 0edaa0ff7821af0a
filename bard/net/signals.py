"""What the two ends of a link say to each other, apart from the log's packets."""

from typing import Annotated

import msgspec

from bard.wire.codec import Buffer, Name, Tagged, decode_any


class Keepalive(Tagged, frozen=True, tag="Pulse"):
    """Sent on a quiet link, so that silence means a broken one."""


class DialBackRequest(Tagged, frozen=True, tag="Summon"):
    """Asks the receiver to dial one more connection to the sender, which cannot dial it."""


class Offer(Tagged, frozen=True, tag="Offer"):
    """The members that the sender is linked to without a relay, and so can relay to."""

    names: Annotated[tuple[Name, ...], msgspec.Meta(max_length=100)]


Signal = Keepalive | DialBackRequest | Offer


def decode_signal(data: Buffer) -> Signal:
    signal: Signal = decode_any(data, Signal)
    return signal
