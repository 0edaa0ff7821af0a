"""Sets up bard.log. Whatever a message quotes, it stays one line and moves no cursor."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from logging.handlers import RotatingFileHandler

from aiohttp.http import HttpProcessingError

from bard.errors import BardError
from bard.home.folder import Home
from bard.home.settings import parse_log_format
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
    """Return the formatter that $BARD_LOG_FORMAT names, or else the setting."""
    try:
        name = parse_log_format(os.environ.get("BARD_LOG_FORMAT") or setting)
    except BardError as error:
        raise BardError(f"BARD_LOG_FORMAT: {error}") from None
    return JsonFormat() if name == "json" else TextFormat()


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop reports of broken HTTP, with which anyone who reaches the API could fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def start_logging(home: Home, setting: str) -> None:
    """Log to the home's bard.log, and to standard error unless that is the same file.

    A node whose log cannot be opened runs all the same.
    """
    formatter = choose_format(setting)
    handlers: list[logging.Handler] = []
    trouble, is_stderr = None, False
    try:
        handlers.append(
            RotatingFileHandler(
                home.log_file, maxBytes=_FILE_BYTES, backupCount=1, encoding="utf-8"
            )
        )
        is_stderr = os.path.samestat(os.fstat(sys.stderr.fileno()), home.log_file.stat())
    except OSError as error:
        trouble = error.strerror
    if not is_stderr:
        handlers.append(logging.StreamHandler())
    for handler in handlers:
        handler.setFormatter(formatter)
    logging.raiseExceptions = False  # a full disk loses log lines, and nothing else
    logging.basicConfig(handlers=handlers)
    logging.captureWarnings(True)
    logging.getLogger("aiohttp.server").addFilter(_is_worth_logging)
    logging.getLogger("bard").setLevel("DEBUG" if os.environ.get("BARD_DEBUG") else "INFO")
    if trouble:
        logging.getLogger(__name__).warning(
            "Cannot write %s (%s), so this node logs to standard error only.",
            home.log_file,
            trouble,
        )
