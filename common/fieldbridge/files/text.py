"""A file's text, in whichever encoding its editor chose."""

import codecs
import stat
from pathlib import Path

from fieldbridge.files import limits
from fieldbridge.files.report import Place, refuse

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path) -> str:
    place = Place(str(path))
    try:
        mode = path.stat().st_mode
        data = _head(path) if stat.S_ISREG(mode) else None  # a pipe or a port would block
    except FileNotFoundError:
        refuse(place, "there is no such file")
    except (OSError, ValueError) as error:
        refuse(place, f"cannot be read: {getattr(error, 'strerror', None) or error}")
    if data is None:
        refuse(place, "is a folder, not a file" if stat.S_ISDIR(mode) else "is not a plain file")
    if len(data) > limits.FILE_BYTES:
        refuse(place, f"is larger than the limit of {limits.FILE_BYTES // 2**20} MiB")
    for encoding in _encodings(data):
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    refuse(place, "is not text in UTF-8, UTF-16 or Windows-1252")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(limits.FILE_BYTES + 1)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    if data[::2].count(0) > len(data) / 4:
        return ["utf-16-be"]
    if data[1::2].count(0) > len(data) / 4:
        return ["utf-16-le"]
    return ["utf-8", "cp1252"]
