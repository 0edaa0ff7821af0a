"""What a key that a member's node has signed is good for at the other members."""

from contextlib import asynccontextmanager

import pytest

from bard.net import hello
from bard.net.certificates import Contexts, granted_leaf, sign_grant
from bard.net.endpoint import connect, say_hello
from bard.wire.keys import Key
from bard.wire.roster import READER
from bard.wire.signed import Signer
from tests.net.group import GROUP, signer, until


@asynccontextmanager
async def device_at_b(group, granter):
    """A connection to b, past TLS, of a key that claims to be a device of a."""
    key, node = Key(bytes(32)), granter.key
    leaf = granted_leaf(node.public, GROUP, key.public, sign_grant(node, GROUP, key.public))
    device = Signer(GROUP, "a", hello.DEVICE, key)
    stream = await connect(group.roster["b"].address)
    try:
        await stream.handshake(Contexts(device, frozenset(group.roster["b"].keys), leaf).client)
        yield stream, device
    finally:
        stream.close()


@pytest.fixture
async def relay(group):
    networks = {name: (await group.node(name))[0] for name in "abc"}
    await until(lambda: networks["b"].is_linked("a") and networks["b"].is_linked("c"))
    return networks["b"]


@pytest.mark.parametrize(
    ("purpose", "target"),
    [
        (hello.CALLS, ""),
        (hello.LINK, ""),
        (hello.TUNNEL, ""),
        (hello.DIAL_BACK, ""),
        (hello.RELAY_LINK, "a"),
        (hello.RELAY_CALLS, "c"),
    ],
)
async def test_another_member_does_not_serve_a_device(group, relay, purpose, target):
    async with device_at_b(group, signer("a")) as (stream, device):
        with pytest.raises(hello.Refused) as refusal:
            await say_hello(stream, device, purpose, target)
    assert refusal.value.code == "purpose"


@pytest.mark.parametrize("granter", [signer("c"), signer("a", READER), signer("a", 0)])
async def test_only_its_members_present_identity_vouches_for_a_device(group, relay, granter):
    relay.set_roster(group.change("a", identity=1))
    async with device_at_b(group, granter) as (stream, device):
        with pytest.raises(hello.Refused) as refusal:
            await say_hello(stream, device, hello.RELAY_CALLS, "a")
    assert refusal.value.code == "device-retired"


async def test_a_device_cannot_pass_for_its_node(group, relay):
    async with device_at_b(group, signer("a")) as (stream, device):
        with pytest.raises(hello.Refused) as refusal:
            await say_hello(stream, Signer(GROUP, "a", 0, device.key), hello.CALLS)
    assert refusal.value.code == "key"


async def test_a_device_is_relayed_to_its_member_on_a_budget_of_its_own(group, relay):
    async with device_at_b(group, signer("a")) as (stream, device):
        await say_hello(stream, device, hello.RELAY_CALLS, "a")
        assert ("a", "a") not in relay.relaying()
        stream.enter_tunnel("b")
        await stream.handshake(Contexts(signer("c"), frozenset(group.roster["a"].keys)).client)
