"""Makes and withdraws invite codes, with the authority's key and through a member's node."""

import os

from bard.client.membership.authority import sign
from bard.client.membership.roster_client import RosterClient
from bard.errors import BardError
from bard.storage.host import wall_ms
from bard.storage.ledger.invites import OpenInvite, WithdrawInvite, closure, open_invite
from bard.wire import invite_code
from bard.wire.founding import Authority
from bard.wire.invite_code import InviteCode

NO_OPEN_PORT = (
    "No member has an address, so a newcomer could reach nobody. One of you needs an open port: "
    "forward a TCP port on the router to this machine, or share a VPN such as WireGuard. Then run "
    "`bard group set address=HOST:PORT`, set `listen` in bard.toml and restart the node. "
    "If only your friend has an open port, let your friend start the group and invite you."
)


def make_code(client: RosterClient, authority: Authority, lasts_ms: int) -> InviteCode:
    """List a new code's key in the roster, and return the code."""
    chain = client.chain()
    names = sorted(chain.latest.seated(), key=lambda name: name != client.name)
    addresses = tuple(filter(None, (chain.latest[name].address for name in names)))
    if not addresses:
        raise BardError(NO_OPEN_PORT)
    secret = os.urandom(invite_code.SECRET_BYTES)
    addresses = addresses[: invite_code.MOST_ADDRESSES]
    code = InviteCode(invite_code.VERSION, chain.group, secret, addresses)
    key = code.signer().key.public
    client.submit(sign(authority, OpenInvite(key, wall_ms() + lasts_ms)))
    if client.chain().latest.invite(key) is None:
        raise BardError("Another `bard invite` ran at the same time. Run this one again.")
    return code


def withdraw_codes(client: RosterClient, authority: Authority, text: str) -> int:
    """Withdraw one code, or every open one for "all". Returns how many."""
    roster = client.chain().latest
    if text == "all":
        keys = [one.key for one in roster.invites if closure(one, wall_ms()) is None]
    else:
        keys = [open_invite(roster, InviteCode.parse(text).signer().key.public, 0).key]
    for key in keys:
        client.submit(sign(authority, WithdrawInvite(key)))
    after = client.chain().latest
    if not all(one.is_withdrawn for one in after.invites if one.key in keys):
        raise BardError("A code was used just before it could be withdrawn. See `bard group show`.")
    return len(keys)
