"""Where a daemon's log goes, and in what form."""

import json
import logging
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from anyk.common.limits import MIB

LogFormat = Literal["text", "json"]

_JOURNAL_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4}


def start_logging(file: Path | None = None) -> None:
    """To standard error, or to a file that keeps the last megabyte or two."""
    handler: logging.Handler = logging.StreamHandler()
    if file:
        from logging.handlers import RotatingFileHandler

        handler = RotatingFileHandler(file, "a", MIB, 1, "utf-8")
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    set_format("text")


def set_format(form: LogFormat, **labels: str) -> None:
    for handler in logging.getLogger().handlers:
        is_journal = "JOURNAL_STREAM" in os.environ and not isinstance(handler, logging.FileHandler)
        handler.setFormatter(_Formatter(form, labels, is_journal))


class _Formatter(logging.Formatter):
    def __init__(self, form: LogFormat, labels: dict[str, str], is_journal: bool) -> None:
        super().__init__()
        self._form = form
        self._labels = labels
        self._is_journal = is_journal

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._form == "json":
            event = getattr(record, "event", None)
            fields = {"time": time, "level": record.levelname.lower(), **self._labels}
            text = json.dumps(fields | {"event": event, "message": text})
        elif not self._is_journal:
            text = f"{time} {record.levelname} {text}"
        # journald keeps the time itself, and reads the level from this prefix.
        return f"<{_JOURNAL_PRIORITIES.get(record.levelno, 3)}>{text}" if self._is_journal else text
