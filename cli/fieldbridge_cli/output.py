"""Plain text for people and scripts: results on standard output, messages on standard error."""

import json
import logging
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO


def printable(text: object) -> str:
    """One line without control characters, since names and devices' texts may hold any."""
    return "".join(
        each if each.isprintable() else each.encode("unicode_escape").decode() for each in str(text)
    )


def show(line: object = "") -> None:
    """Print one line of the result."""
    print(printable(line), flush=True)


def show_json(result: object) -> None:
    print(json.dumps(result, indent=2), flush=True)


def show_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns. They are never wrapped or cut, so `grep` works on them."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(end="", flush=True)


def tell(message: object = "") -> None:
    """Print one line that is no part of the result."""
    if sys.stderr is not None:
        print(printable(message), file=sys.stderr, flush=True)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        time = logging.Formatter().formatTime(record, "%Y-%m-%d %H:%M:%S")
        cause = f": {record.exc_info[1]!r}" if record.exc_info else ""
        try:
            tell(f"{time} {record.levelname.lower()}: {record.getMessage()}{cause}")
        except OSError:
            # Losing the log's reader is no reason to stop serving.
            self.setLevel(logging.CRITICAL + 1)


def start_log() -> None:
    """Show the log on standard error, one line a record. Only lasting commands do."""
    logging.basicConfig(level=logging.ERROR, handlers=[_LogLines()], force=True)
    for package in ("fieldbridge", "fieldbridge_opcua"):
        logging.getLogger(package).setLevel(logging.INFO)
