"""The cells of an xlsx workbook, as text."""

import io
import warnings

from .._errors import InputError
from ._files import PathLike, read_bytes


def is_workbook(path: PathLike) -> bool:
    return read_bytes(path, 4) == b"PK\x03\x04"


def read_sheets(path: PathLike, sheet: str | None) -> dict[str, list[list[str]]]:
    """Every sheet, or the one named. A formula gives the value that was saved with it."""
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
            sheets = {}
            for one in book.worksheets:
                one.reset_dimensions()  # some programs save a size that leaves rows out
                if sheet is None or one.title.casefold() == sheet.casefold():
                    rows = one.iter_rows(values_only=True)
                    sheets[one.title] = [["" if x is None else str(x) for x in row] for row in rows]
    except Exception:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: is not a readable xlsx workbook. From a spreadsheet, save it as CSV."
        ) from None
    if not sheets:
        raise InputError(
            f"{path}: has no sheet {sheet!r}. Its sheets are: {', '.join(book.sheetnames)}."
        )
    return sheets
