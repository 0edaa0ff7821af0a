"""What the two ends of a link say to each other, apart from the log's packets."""

from typing import Annotated

import msgspec

from bard.wire.codec import Buffer, Name, Tagged, decode_any


class Pulse(Tagged, frozen=True):
    """Sent on a quiet link, so that silence means a broken one."""


class Summon(Tagged, frozen=True):
    """Dial me once more: I have something to ask."""


class Offer(Tagged, frozen=True):
    """The members that the sender is linked to without a relay, and so can relay to."""

    names: Annotated[tuple[Name, ...], msgspec.Meta(max_length=100)]


Signal = Pulse | Summon | Offer


def decode_signal(data: Buffer) -> Signal:
    signal: Signal = decode_any(data, Signal)
    return signal
