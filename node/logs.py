"""Where a daemon's log goes."""

import logging
from logging.handlers import RotatingFileHandler
from pathlib import Path

from anyk.common.limits import MIB


def start_logging(file: Path | None = None) -> None:
    """To standard error, or to a file that keeps the last megabyte or two."""
    handler = RotatingFileHandler(file, maxBytes=MIB, backupCount=1) if file else None
    logging.basicConfig(
        level=logging.INFO,
        format="%(asctime)s %(levelname)s %(message)s",
        handlers=[handler or logging.StreamHandler()],
    )
