"""The state folder: certificates, users and history, readable by their owner alone."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldbridge_opcua.errors import ServerError

LAYOUT = "1"


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the file system's refusal into an error for the user."""
    try:
        yield
    except OSError as error:
        raise ServerError(f"{error.filename or path}: {error.strerror or error}") from error


def check_layout(folder: Path) -> bool:
    """Whether the folder has been set up. Refuses one that a newer version set up."""
    with explained(folder):
        try:
            found = (folder / "version").read_text("ascii", "replace").strip()
        except FileNotFoundError:
            return False
    if found != LAYOUT:
        raise ServerError(f"{folder}: unknown layout {found[:20]!r}; upgrade Fieldbridge")
    return True


def prepare(folder: Path) -> None:
    if not check_layout(folder):
        with explained(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(folder / "version", f"{LAYOUT}\n".encode())


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        _hand_over(path)


def write_private(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that neither a crash nor a reader sees half of it."""
    with explained(path):
        make_folder(path.parent)
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".")
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(descriptor)
            _hand_over(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _hand_over(path: Path) -> None:
    """What `sudo fieldbridge user add` writes must stay readable for the service's account."""
    if sys.platform != "win32" and os.geteuid() == 0:
        parent = path.parent.stat()
        os.chown(path, parent.st_uid, parent.st_gid, follow_symlinks=False)
