import os
import ssl

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from bard.net import certificates
from bard.net.frames import write_head
from bard.net.hello import CALLS, Refused, Reply, read_greeting
from bard.net.transport import Parcel, Peer, Unreachable
from bard.wire.roster import Member
from bard.wire.signed import Signer
from tests.net.group import GROUP, LONG_S, seed, signer, until

PING = Parcel(b"ping")


async def test_a_key_is_accepted_only_while_the_roster_lists_it(group):
    b, at_b = await group.node("b")
    without = group.roster
    d = group.caller("d")
    with pytest.raises(Unreachable, match="our key is not in its roster"):
        await d.call("b", PING, LONG_S)
    b.set_roster(without.with_member(Member.from_seed("d", seed("d"), "", 0)))
    await d.call("b", PING, LONG_S)
    b.set_roster(without)
    with pytest.raises(Unreachable, match="our key is not in its roster"):
        await d.call("b", PING, LONG_S)
    assert at_b.calls == [Peer("d", 0)]


@pytest.mark.parametrize("who, reason", [("c", "another member"), ("d", "not in our roster")])
async def test_a_dialer_says_nothing_to_the_wrong_listener(group, who, reason):
    await group.caller(who).start(None, group.roster["b"].address)
    with pytest.raises(Unreachable, match=reason):
        await group.caller("a").call("b", PING, LONG_S)


@pytest.mark.parametrize("name, identity", [("c", 0), ("a", 1), ("a", 99), ("d", 0)])
async def test_a_hello_must_name_the_owner_of_the_key(group, name, identity):
    await group.node("b")
    with pytest.raises(Refused, match="not the one that the roster lists"):
        await group.raw(Signer(GROUP, name, identity, signer("a").key), "b", CALLS)


async def test_a_member_cannot_certify_a_key_outside_the_roster(group, monkeypatch):
    await group.node("b")
    await group.raw(signer("a"), "b", CALLS)
    member, outsider, own = signer("a").key, signer("d").key, certificates._key_and_leaf

    def certified(key, group, given):
        if key is not outsider:
            return own(key, group)
        draft = certificates._draft("bard", outsider.public)
        draft._issuer_name = certificates._name(member.public.hex())
        leaf = draft.sign(Ed25519PrivateKey.from_private_bytes(member.seed), None)
        return own(key, group)[0], leaf.public_bytes(Encoding.PEM)

    monkeypatch.setattr(certificates, "_key_and_leaf", certified)
    with pytest.raises(Refused, match="not the one that the roster lists"):
        await group.raw(Signer(GROUP, "a", 0, outsider), "b", CALLS)


async def test_listing_the_key_of_another_member_does_not_capture_its_calls(group):
    group.change("a", keys=(*group.roster["a"].keys[:7], group.roster["c"].keys[0]))
    _, at_b = await group.node("b")
    await group.caller("c").call("b", PING, LONG_S)
    assert at_b.calls == [Peer("c", 0)]


async def test_another_group_is_refused_by_name(group, caplog):
    await group.node("b")
    with pytest.raises(Unreachable, match="different groups"):
        await group.caller("a", group=os.urandom(32)).call("b", PING, LONG_S)
    assert "different groups" in caplog.text


async def test_an_unknown_version_is_refused_by_name(group, caplog):
    await group.node("b")
    stream = await group.raw(signer("a"), "b")
    write_head(stream, b"\x07 a hello of the future")
    assert await read_greeting(stream, Reply) == Reply("version")
    assert "format version 7" in caplog.text


async def test_an_unknown_purpose_is_refused_by_name(group):
    await group.node("b")
    with pytest.raises(Refused, match="kind of connection"):
        await group.raw(signer("a"), "b", "gossip")


@pytest.mark.parametrize("hello", [b"", b"\x01", b"\x01\xc1", b"\x01" + b"\x91" * 1000])
async def test_a_malformed_hello_closes_the_connection(group, hello):
    await group.node("b")
    stream = await group.raw(signer("a"), "b")
    write_head(stream, hello)
    await until(lambda: stream.closed)


async def test_tls_1_2_is_refused(group):
    await group.node("b")
    context = certificates.Contexts(signer("a"), certificates.roster_keys(group.roster)).client
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    _, writer = await group.tcp("b")
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        await writer.start_tls(context)
