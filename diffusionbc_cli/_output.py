"""What a command prints, and the files that it leaves."""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn
from rich.table import Table as RichTable

import diffusionbc as dbc
from diffusionbc.io._files import refuse_existing, replacing

from ._format import Table, grid_line, regime_lines


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which an infinite number is null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and math.isinf(item) else item

    return json.dumps(plain(value), indent=indent, allow_nan=False)


def progress_bars() -> Progress:
    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def show(summary: dict[str, Any], table: Table, as_json: bool) -> None:
    if as_json:
        print(to_json(summary))
        return
    if hasattr(sys.stdout, "reconfigure"):  # a legacy terminal has no Greek letters
        sys.stdout.reconfigure(errors="replace")
    console = Console(markup=False, highlight=False, emoji=False)
    drawn = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in table.header:
        drawn.add_column(name, overflow="fold")
    for row in table.rows:
        drawn.add_row(*row)
    console.print(drawn)
    lines = [
        *regime_lines(summary),
        grid_line(summary.get("grid")),
        *(f"Note: {note}" for note in summary["notes"]),
    ]
    if summary.get("out"):
        lines.append(f"Wrote {len(summary['files'])} files to {summary['out']}")
    for line in filter(None, lines):
        console.print(line, soft_wrap=True)


class Folder:
    """Where results go. It refuses at once, before any work, if one of them is in the way."""

    def __init__(
        self, path: Path | None, overwrite: bool, runs: list[str], others: tuple[str, ...] = ()
    ) -> None:
        self.path, self.overwrite = path, overwrite
        self.written: list[str] = []
        if path is None:
            return
        nearest = next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise dbc.InputError(f"{nearest} is not a folder that can be written to. Change --out.")
        if not overwrite:
            for name in (*others, *(name for run in runs for name in self._names(run))):
                refuse_existing(path / name, "pass --overwrite")

    @staticmethod
    def _names(run: str) -> dict[str, Any]:
        return {
            f"{run}.nc": "histograms",
            f"{run}_trace.csv": "trace",
            f"{run}_histograms.csv": "histograms",
        }

    def save(self, run: str, trajectory: dbc.Trajectory, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        metadata = {"experiment": to_json(record, None)}
        for name, table in self._names(run).items():
            dbc.write_trajectory(
                trajectory,
                self.path / name,
                table=table,
                metadata=metadata,
                overwrite=self.overwrite,
            )
            self.written.append(name)

    def save_text(self, name: str, text: str) -> None:
        if self.path is not None:
            with replacing(self.path / name, self.overwrite) as scratch:
                scratch.write_text(text, encoding="utf-8")
            self.written.append(name)

    def listing(self) -> dict[str, Any]:
        return {"out": self.path and str(self.path), "files": self.written}
