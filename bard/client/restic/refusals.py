"""Turns a failure into an answer that tells restic whether to try again, and its user why.

restic prints the status line and drops the body, so the cause goes in both. It tries again for a
quarter of an hour after most statuses, but from version 0.17 not after a 403.
"""

from aiohttp import web

from bard.archive.store import is_over_quota
from bard.client.restic.files import BadUpload
from bard.client.restic.paths import BadName
from bard.client.restic.repositories import Forbidden
from bard.errors import BardError, Malformed, ObjectMissing
from bard.storage.owner.owner import QUOTA_REMEDY

# 24M is more than one of restic's packs, and less than the least headroom.
RESTIC_QUOTA_REMEDY = (
    "`restic forget --keep-last N --prune` drops old snapshots, and "
    "`bard group set contribution=SIZE` lends more. If the prune lacks room too, run "
    "`restic prune --max-repack-size 24M` until it frees no more."
)
_STATUSES = {BadName: 400, BadUpload: 400, Forbidden: 403, ObjectMissing: 404}
# The node gives these failures no kind of their own, so they are known by their words.
_READ_ONLY = ("holds no seat in the group", "identity is retired")
_NO_ROOM = ("has no room", "is over its quota", "and the group has")
_MAY_PASS = ("does not answer", "cannot answer just now", "pay a debt", "far slower", "disk away")
_MOST_REASON_CHARACTERS = 2000


def status_of(error: BardError, for_restic: bool) -> int:
    """Return the HTTP status for an error."""
    if for_restic and _is_lasting(error):
        return 403
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return status
    return 507 if is_over_quota(error) else 503


def is_news(error: BardError) -> bool:
    """Whether the node or the group failed, rather than the request."""
    return not isinstance(error, tuple(_STATUSES))


def explain(error: BardError) -> str:
    """Return an error's text, with advice for restic in place of that for bard's own backups."""
    text = str(error).replace(QUOTA_REMEDY, RESTIC_QUOTA_REMEDY)
    return f"{text} To read, give restic `--no-lock`." if _says(error, _READ_ONLY) else text


def refusal(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    """Make an answer with the message as its body and, in printable ASCII, in its status line."""
    line = " ".join(message.split()).encode("unicode_escape").decode()
    return web.Response(
        status=status,
        reason=line[:_MOST_REASON_CHARACTERS],
        body=f"{message}\n".encode("utf-8", "replace"),
        content_type="text/plain",
        headers=headers,
    )


def _is_lasting(error: BardError) -> bool:
    """Whether the same request will fail until somebody does something."""
    if is_over_quota(error) or isinstance(error, BadName | Malformed) or _says(error, _READ_ONLY):
        return True
    return _says(error, _NO_ROOM) and not _says(error, _MAY_PASS)


def _says(error: BardError, phrases: tuple[str, ...]) -> bool:
    return any(phrase in str(error) for phrase in phrases)
