"""Sends one notice through Apprise. The node runs this as a program, with JSON as its input."""

import json
import logging
import re
import sys
from io import StringIO

from bard.errors import BardError

TIMEOUT_S = 30.0
_MENTION = re.compile(r"(@(?=everyone|here|channel|all|room)|<(?=[@!#]))")


def describe_url(url: str) -> str:
    """Name a URL by its service alone, since the rest may be a secret."""
    return url.partition("://")[0] + "://..."


def send(url: str, title: str, body: str, kind: str) -> None:
    """Send plain text, which Apprise escapes for a service that takes HTML or Markdown.

    `kind` is info, success, warning or failure. Raises `BardError`.
    """
    try:
        import apprise
    except ImportError:
        raise BardError("Notices take Apprise. Install it: pip install 'bard[notify]'") from None

    logger, handler = logging.getLogger("apprise"), logging.StreamHandler(remarks := StringIO())
    logger.addHandler(handler)
    try:
        service = apprise.Apprise(asset=apprise.AppriseAsset(interpret_emojis=False))
        if not service.add(url):
            raise BardError("Apprise does not know this kind of URL, or it lacks a part.")
        body = _MENTION.sub("\\1\u200b", body)  # or a file's name could call a whole chat
        if not service.notify(body, title, kind, body_format=apprise.NotifyFormat.TEXT):
            raise BardError(" ".join(remarks.getvalue().split()) or "The service did not take it.")
    finally:
        logger.removeHandler(handler)


if __name__ == "__main__":
    try:
        send(*json.load(sys.stdin))
    except BardError as error:
        sys.exit(str(error))
