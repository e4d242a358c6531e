"""Named columns of numbers, from delimited text or xlsx as people and spreadsheets save it."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError
from ._files import PathLike, read_text
from ._workbook import is_workbook, read_sheets

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_DATA = re.compile(r"#(?!N/A$).*|((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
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

    def missing(self, name: str) -> Bool[np.ndarray, " rows"]:
        return np.array([cell.casefold() in _MISSING for cell in self.cells[name]])

    def only(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        cells = {
            name: list(itertools.compress(column, rows)) for name, column in self.cells.items()
        }
        return Table(self.path, list(itertools.compress(self.lines, rows)), cells, self.delimiter)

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


def _tidy(rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows:
        cells = [cell.translate(_PLAIN).strip(" \t\ufeff\u200b") for cell in row]
        if any(cells) and not _is_comment(cells):
            yield line, cells


def _split(text: str, delimiter: str, lines_before: int = 0) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return _tidy((lines_before + reader.line_num, row) for row in reader)


def _names(cells: list[str]) -> list[str]:
    return [cell.casefold() for cell in cells]


def _no_header(path: PathLike, required: Sequence[str], first: str | None) -> InputError:
    seen = "The file is empty." if first is None else f"The file begins {first!r:.80}."
    return InputError(
        f"{path}: needs a header row that names the columns {', '.join(required)}.\n{seen}"
    )


def _from_text(path: PathLike, required: Sequence[str]) -> tuple[str, list[str], list]:
    text = read_text(path) + "\n"
    opening = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    for number, line in enumerate(opening, 1):
        following = "".join(opening[number : number + 1])
        for delimiter in _DELIMITERS:
            # A title may mention the columns; a header split at spaces is followed by numbers.
            title = delimiter == " " and (set(",;\t|") & set(following) or not following.strip())
            for _, cells in _split(line, delimiter):
                if set(required) <= set(_names(cells)) and not title:
                    rest = text.split("\n", number)[-1]
                    return delimiter, _names(cells), list(_split(rest, delimiter, number))
    raise _no_header(path, required, next((line for line in opening if line.strip()), None))


def _from_workbook(
    path: PathLike, required: Sequence[str], sheet: str | None
) -> tuple[str, list[str], list]:
    found, first = {}, None
    for name, cells in read_sheets(path, sheet).items():
        rows = list(_tidy(enumerate(cells, 1)))
        first = first or next((", ".join(row) for _, row in rows), None)
        for k, (_, row) in enumerate(rows[:_HEADER_WITHIN]):
            if set(required) <= set(_names(row)):
                found[name] = ",", _names(row), rows[k + 1 :]
                break
    if len(found) > 1:
        raise InputError(
            f"{path}: several sheets hold such a table: {', '.join(found)}. Name the sheet."
        )
    if not found:
        raise _no_header(path, required, first)
    return next(iter(found.values()))


def read_table(
    path: PathLike, required: Sequence[str], optional: Sequence[str] = (), sheet: str | None = None
) -> Table:
    """Find the header by its column names, given in lower case, and keep those columns' cells."""
    try:
        workbook = is_workbook(path)
        delimiter, names, rows = (
            _from_workbook(path, required, sheet) if workbook else _from_text(path, required)
        )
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
