"""One call by somebody who has a key and an address, but no roster yet."""

import asyncio
import ssl

from bard.net.certificates import Contexts, is_of_group, key_of
from bard.net.endpoint import FAILURES, HANDSHAKE_S, connect, explain, is_unknown_key, say_hello
from bard.net.frames import PARCEL_LIMIT, read_answer, require_fit, write_parcel
from bard.net.hello import CALLS, Refused
from bard.net.idle_timeout import idle_timeout
from bard.net.stream import Stream
from bard.net.transport import Parcel, Unreachable
from bard.text import printable
from bard.wire.signed import Signer


class UnknownKey(Unreachable):
    """The node is of the caller's group, and its roster does not list the caller's key."""


async def bootstrap_call(
    signer: Signer, address: str, request: Parcel, patience_s: float
) -> Parcel:
    """Make one call to an address, and return the answer.

    Whoever listens there may answer: send no secret, and believe only what verifies itself.
    """
    return (await call_and_identify(signer, address, request, patience_s))[1]


async def call_and_identify(
    signer: Signer, address: str, request: Parcel, patience_s: float
) -> tuple[bytes, Parcel]:
    """Like `bootstrap_call`, and also returns the key that answered.

    The handshake proves the key of the certificate, even though no roster is there to list it.
    """
    require_fit(request, PARCEL_LIMIT)
    try:
        async with asyncio.timeout(min(patience_s, HANDSHAKE_S)):
            stream = await connect(address)
    except FAILURES as error:
        raise _no_answer(address, error) from error
    try:
        async with idle_timeout(patience_s, stream.moved_at):
            return await _ask(stream, signer, request)
    except FAILURES as error:
        code = error.code if isinstance(error, Refused) else ""
        if code == "group":
            raise Unreachable(
                f"The node at {address} is in another group. Use the address of a member of yours."
            ) from error
        if code == "key" or is_unknown_key(error):
            raise UnknownKey(
                f"The node at {address} does not know this key of {signer.name}. "
                "Ask the group to admit it, or try a member that is up to date."
            ) from error
        raise _no_answer(address, error) from error
    finally:
        stream.close()


async def _ask(stream: Stream, signer: Signer, request: Parcel) -> tuple[bytes, Parcel]:
    context = Contexts(signer, frozenset({signer.key.public})).client
    context.verify_mode = ssl.CERT_NONE
    async with asyncio.timeout(HANDSHAKE_S):
        certificate = await stream.handshake(context)
        if not is_of_group(certificate, signer.group):
            raise Refused("group")
        await say_hello(stream, signer, CALLS)
    await write_parcel(stream, request)
    return key_of(certificate), await read_answer(stream)


def _no_answer(address: str, error: Exception) -> Unreachable:
    return Unreachable(
        f"Nothing answers at {printable(address)}: {explain(error)}. "
        "Check the address, and that the node there is running."
    )
