"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from .._errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, most: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _unicode_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    with contextlib.suppress(UnicodeDecodeError):
        data.decode(encoding or "utf-8")
        return encoding or "utf-8-sig"
    return None


def is_legacy(data: bytes) -> bool:
    """Whether the text is in a code page, which no file names and so has to be guessed."""
    return _unicode_encoding(data) is None


def _decode(data: bytes) -> str | None:
    if encoding := _unicode_encoding(data):
        return data.decode(encoding)
    # Legacy code pages agree on digits and column names, so only a label can come out differently.
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("cp1252")
    from charset_normalizer import from_bytes

    match = from_bytes(data).best()
    return None if match is None else str(match)


def read_text(path: PathLike) -> str:
    """The file's text, with plain line ends, in whatever encoding it was saved."""
    data = read_bytes(path)
    text = None if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file. From a spreadsheet, save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def refuse_existing(path: Path, remedy: str) -> None:
    if path.exists():
        raise InputError(f"{path} exists already. Choose another place, or {remedy}.")


@contextlib.contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch file that becomes `path` only once it is complete."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path, "pass overwrite=True")
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}).") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
