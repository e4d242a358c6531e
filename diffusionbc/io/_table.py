"""Named columns of numbers, from delimited text as people and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ._files import PathLike, read_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_DATA = re.compile(r"#.*|((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def _grouped(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+(?![\d{mark}eE])")


_GROUPED = {mark: _grouped(mark) for mark in (",", ".", " '")}


@dataclass(frozen=True)
class Table:
    path: PathLike
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str

    def fail(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")

    def numbers(self, names: Sequence[str]) -> list[Float[np.ndarray, " rows"]]:
        decimal = self._decimal_mark(names)
        return [
            np.array([self._number(name, row, decimal) for row in range(len(self.lines))])
            for name in names
        ]

    def require(self, name: str, holds: np.ndarray, rule: str) -> None:
        if not holds.all():
            row = int(holds.argmin())
            raise self.fail(row, f"{name} is {self.cells[name][row]}, but must be {rule}.")

    def _decimal_mark(self, names: Sequence[str]) -> str:
        """The mark that some number shows to be the decimal one. 1,234 alone shows nothing."""
        doubtful: dict[str, tuple[int, str]] = {}
        for name in names:
            for row, cell in enumerate(self.cells[name]):
                for mark in ".,":
                    if mark in cell and not _GROUPED[mark].match(cell):
                        return mark
                    if mark in cell:
                        doubtful.setdefault(mark, (row, cell))
        repeated = [mark for mark, (_, cell) in doubtful.items() if cell.count(mark) > 1]
        if repeated:
            return "," if repeated[0] == "." else "."
        unclear = doubtful.get(",") or (doubtful.get(".") if self.delimiter == ";" else None)
        if unclear:
            raise self.fail(
                unclear[0],
                f"{unclear[1]} may be a decimal or a number in thousands.\n"
                "Save the file with commas between columns, decimal points and no thousands marks.",
            )
        return "."

    def _number(self, name: str, row: int, decimal: str) -> float:
        text = cell = self.cells[name][row]
        for marks in ("," if decimal == "." else ".", " '"):
            if _GROUPED[marks].match(text):
                text = re.sub(f"[{marks}]", "", text)
        mixed = decimal == "," and "." in text
        text = text.replace(decimal, ".")
        if mixed or not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise self.fail(
                row,
                f"{name} is {cell!r:.40}, but must be a number such as 1{decimal}5 or 2e-3.\n"
                "Correct it, or delete the row.",
            )
        return float(text)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.translate(_PLAIN).strip(" \t\ufeff\u200b") for cell in row]
        if any(cells) and not _is_comment(cells):
            yield reader.line_num, cells


def _find_header(path: PathLike, text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    opening = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    for number, line in enumerate(opening, 1):
        for delimiter in _DELIMITERS:
            for _, cells in _rows(line, delimiter):
                names = [cell.casefold() for cell in cells]
                # A title may mention the columns; a header split at spaces is followed by numbers.
                following = "".join(opening[number : number + 1]).casefold()
                title = delimiter == " " and (
                    set(",;\t|") & set(following) or not following.strip()
                )
                if set(required) <= set(names) and not title:
                    return delimiter, number, names
    first = next((line for line in opening if line.strip()), None)
    seen = "The file is empty." if first is None else f"The file begins {first!r:.80}."
    raise InputError(
        f"{path}: needs a header row that names the columns {', '.join(required)}.\n{seen}"
    )


def read_table(path: PathLike, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Find the header by its column names, in any case, and keep those columns' cells."""
    text = read_text(path)
    try:
        delimiter, header, names = _find_header(path, text, required)
        rows = [
            (header + n, cells)
            for n, cells in _rows((text + "\n").split("\n", header)[-1], delimiter)
        ]
    except csv.Error as error:
        raise InputError(f"{path}: is not a table ({error}). Save it as CSV.") from None
    if not rows:
        raise InputError(f"{path}: has a header but no rows of data.")
    wanted = [name for name in (*required, *optional) if name in names]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{path}: has two columns named {name}. Rename or delete one.")
    width = max(k for k, name in enumerate(names) if name) + 1
    for line, cells in rows:
        if _NOT_DATA.fullmatch(cells[0]):
            raise InputError(
                f"{path}, line {line}: begins {cells[0]!r:.40}, like a total or a comment.\n"
                "Delete the row, or give it another name if it is data."
            )
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: has more cells than the header's {width}.\n"
                "If a number or a name holds the separator, put it in quotes."
            )
    columns = {
        name: [(cells + [""] * width)[names.index(name)] for _, cells in rows] for name in wanted
    }
    return Table(path, [line for line, _ in rows], columns, delimiter)
