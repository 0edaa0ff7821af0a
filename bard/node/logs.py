"""The node's messages. Whatever a message quotes, it stays one line and moves no cursor."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from logging.handlers import RotatingFileHandler

from aiohttp.http import HttpProcessingError

from bard.client.home import Home
from bard.errors import BardError
from bard.node.settings import parse_log_format
from bard.text import printable

_FILE_BYTES = 8 << 20
_MESSAGE_CHARS = 4000


def _message(record: logging.LogRecord) -> str:
    text = record.getMessage()
    return text if len(text) <= _MESSAGE_CHARS else f"{text[:_MESSAGE_CHARS]}..."


class TextFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{self.formatTime(record)} {record.levelname} {_message(record)}"]
        if record.exc_info:
            # Marked, since an exception's own text may hold a line that looks like ours.
            lines += [f"  | {one}" for one in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(printable, lines))


class JsonFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "source": record.name,
            "message": _message(record),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, ensure_ascii=True)


def choose_format(setting: str) -> logging.Formatter:
    """The environment beats the file."""
    try:
        name = parse_log_format(os.environ.get("BARD_LOG_FORMAT") or setting)
    except BardError as error:
        raise BardError(f"BARD_LOG_FORMAT: {error}") from None
    return JsonFormat() if name == "json" else TextFormat()


def _is_ours(record: logging.LogRecord) -> bool:
    """Anyone who reaches the API's port can send broken HTTP, and must not fill the log so."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def start(home: Home, setting: str) -> None:
    formatter = choose_format(setting)
    file = RotatingFileHandler(home.log_file, maxBytes=_FILE_BYTES, backupCount=1, encoding="utf-8")
    handlers: list[logging.Handler] = [file]
    if not os.path.samestat(os.fstat(sys.stderr.fileno()), home.log_file.stat()):
        handlers.append(logging.StreamHandler())
    for handler in handlers:
        handler.setFormatter(formatter)
    logging.raiseExceptions = False  # a full disk loses log lines, and nothing else
    logging.basicConfig(handlers=handlers)
    logging.captureWarnings(True)
    logging.getLogger("aiohttp.server").addFilter(_is_ours)
    logging.getLogger("bard").setLevel("DEBUG" if os.environ.get("BARD_DEBUG") else "INFO")
