"""The code that `bard invite` prints: which group, where to ask, and a key that it will know."""

from typing import Annotated

import msgspec

from bard.wire.armor import decode_versioned
from bard.wire.codec import Hash, Record, encode
from bard.wire.keys import Key, derive
from bard.wire.one_line import format_code, parse_code
from bard.wire.roster import INVITEE, invitee_name
from bard.wire.signed import Signer

VERSION = 1
SECRET_BYTES = 16
MOST_ADDRESSES = 3
_KIND = "invite"


class InviteCode(Record, frozen=True):
    """The group's id is the hash of its charter, so the holder can verify all that it is shown."""

    version: int
    group: Hash
    secret: Annotated[bytes, msgspec.Meta(min_length=SECRET_BYTES, max_length=SECRET_BYTES)]
    addresses: Annotated[tuple[str, ...], msgspec.Meta(max_length=MOST_ADDRESSES)]

    @classmethod
    def parse(cls, text: str) -> "InviteCode":
        return decode_versioned(parse_code(_KIND, text), cls, VERSION, "invite code")

    def format(self) -> str:
        return format_code(_KIND, encode(self))

    def signer(self) -> Signer:
        key = Key(derive(self.group + self.secret, "invite"))
        return Signer(self.group, invitee_name(key.public), INVITEE, key)

    def __repr__(self) -> str:
        return "InviteCode()"
