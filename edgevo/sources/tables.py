"""The text tables of recordings: a time, then file names or numbers."""

import csv
import logging
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.calibration.text import read_text
from edgevo.errors import InputError

log = logging.getLogger(__name__)

MAX_TABLE_BYTES = 256 << 20
SECONDS, NANOSECONDS = 10**9, 1
MIN_INTERVAL_NS = 250_000  # frames or poses that mostly come faster have times in another unit
# A row starts with a number or holds a long one; a title does neither.
_ROW = re.compile(r"""["']?\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?["']?($|[\s,;|])|.*\d{10}""")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
# What spreadsheets and scripts write in place of a number.
_NO_NUMBER = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|(?i:nan|n/a|null|none)")


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # the line above the first row, if any
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool

    def column(self, pattern: str, default: int) -> int:
        """Where the header has the one name that matches."""
        found = [i for i, name in enumerate(self.header) if re.match(pattern, name.lstrip("# "), re.IGNORECASE)]
        return found[0] if len(found) == 1 and len(self.header) == len(self.rows[0]) else default

    def times_ns(self, unit_ns: int, column: int = 0, repeats: bool = False) -> NDArray[np.int64]:
        """Rising. With `repeats` some may equal the one before, but not most: that is a spreadsheet's rounding."""
        column = self.column("time", column)
        times = np.empty(len(self.rows), np.int64)
        for i, row in enumerate(self.rows):
            try:
                times[i] = to_nanoseconds(self._number(row[column]), unit_ns)
            except (ValueError, ArithmeticError, IndexError):
                unit = "seconds" if unit_ns == SECONDS else "nanoseconds"
                raise self.error(i, f"{' '.join(row)[:60]!r} has no time in {unit}; correct it") from None
        steps = np.diff(times)
        if len(back := np.flatnonzero(steps < 0 if repeats and 2 * (steps == 0).sum() < len(steps) else steps <= 0)):
            cure = "sort the rows, and if a spreadsheet has rounded the times, use the original file"
            raise self.error(int(back[0]) + 1, f"the time is not later than the one before; {cure}")
        return times

    def values(self, columns: list[int]) -> NDArray[np.float64]:
        values = np.empty((len(self.rows), len(columns)))
        for i, row in enumerate(self.rows):
            try:
                values[i] = [float(self._number(row[column])) for column in columns]
            except ValueError:
                raise self.error(i, f"{' '.join(row[1:])[:100]!r} are not all numbers; correct the row") from None
        return values

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")

    def _number(self, field: str) -> str:
        return field.replace(",", ".") if self.decimal_comma else field


def to_nanoseconds(number: str, unit_ns: int) -> int:
    """Exact, where a float would round."""
    value = Decimal(number) * unit_ns
    if not abs(value) < 2**62:
        raise ValueError(number)
    return round(value)


def read_table(path: Path, columns: int, ragged: bool = False) -> Table:
    """Rows of at least `columns` fields, and as long as the first or the header unless `ragged`.

    Comments, blank rows, and titles above the first row are passed over, but not a row whose first field is spoilt.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    header, numbers = "", []
    lines: list[str] = []
    doubtful: dict[int, str] = {}  # the header, and the comments below it
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip().rstrip(",; \t")).strip(',;|" \t'):
            continue
        if not line.startswith("#") and (lines or _ROW.match(line)):
            lines.append(line)
            numbers.append(number)
        elif lines:
            doubtful[number] = line
        else:
            header, doubtful = line.lstrip("# "), {number: line}
    if not lines:
        raise InputError(f"{path} has no row that starts with a time; check that it is the right file")
    separator = _separator(lines[0], columns)
    table = Table(path, _split(header, separator), [_split(x, separator) for x in lines], numbers, separator != ",")
    for number, line in doubtful.items():
        if _is_spoilt_row(fields := _split(line, separator), table.rows[0]):
            raise InputError(f"{path}, line {number}: {fields[0][:60]!r} is not a number; correct or delete the row")
    if len(lines) > 1 and len(table.rows[-1]) < columns and not text.endswith("\n"):
        log.warning("%s ends in the middle of a row, which is left out", path)
        del table.rows[-1], table.lines[-1]
    expected = max(columns, len(table.rows[0]))
    for i, row in enumerate(table.rows):
        if len(row) < columns or not (ragged or len(row) in (expected, len(table.header), columns)):
            raise table.error(i, f"found {len(row)} fields, not {expected}; correct the row")
    return table


def read_dates(path: Path) -> NDArray[np.int64] | None:
    """The times of a file of lines like 2011-09-26 13:02:25.967790592, or None if it holds something else."""
    lines = [line.strip() for line in read_text(path, MAX_TABLE_BYTES).split("\n") if line.strip()]
    if not lines or not re.match(r"\d{4}-\d\d-\d\d[ T]", lines[0]):
        return None
    try:
        times = np.array(lines, "datetime64[ns]").astype(np.int64)
    except ValueError as error:
        raise InputError(f"{path}: {error}; correct that line") from None
    if (np.diff(times) <= 0).any():
        raise InputError(f"{path} has a time that is not later than the one before; sort the lines")
    return times


def _separator(row: str, columns: int) -> str:
    """The first that gives enough fields, else the one that gives most."""
    counts = {separator: len(_split(row, separator)) for separator in " ;|\t,"}
    separator = next((s for s in ";|\t," if counts[s] >= max(columns, 2)), max(counts, key=counts.__getitem__))
    decimal_comma = re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?( +[^, ].*)?", row)
    return " " if separator == "," and decimal_comma else separator


def _is_spoilt_row(fields: list[str], sound: list[str]) -> bool:
    """Whether a line that passes for a title or a comment is like the `sound` row in all but its first field."""

    def kind(field: str) -> str:
        return "a number" if _NUMBER.fullmatch(field) or _NO_NUMBER.fullmatch(field) else Path(field).suffix

    if not fields or fields[0] == "#" or _NUMBER.fullmatch(fields[0].lstrip("# ")):  # commented out on purpose
        return False
    if _NO_NUMBER.fullmatch(fields[0]):
        return len(fields) == len(sound) or kind(fields[-1]) == "a number"
    kinds = [kind(field) for field in fields[1:]]
    return any(kinds) and kinds == [kind(field) for field in sound[1:]] and not fields[0].startswith("# ")


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [line]
    else:
        fields = line.split(None if separator == " " else separator)
    while fields and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]
