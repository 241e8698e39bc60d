"""From bytes to numbered rows of cells: compression, encoding, line ends and quoting."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

#: Stands for any run of spaces and tabs.
SPACE = " "

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = re.compile(r"[ \t]+")
_LONGEST_CELL = 1 << 24  # csv's own limit is less than a list of 8,192 values
_LIST_START = re.compile(r"\[[-+\d.eE, ]*")
_LIST_END = re.compile(r"[-+\d.eE, ]*\][, ]*")
#: What a spreadsheet writes for a failed formula: #DIV/0!, #NAME?, #N/A and their translations.
FORMULA_ERROR = re.compile(r"#([A-Z/0¡¿]+[!?]|N/[AD]|NV)")


class TextError(Exception):
    """A fault in the text. The reader adds the file's name."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        first = self.cells[0].strip()
        return first.startswith("#") and not FORMULA_ERROR.fullmatch(first)


def read_lines(path: Path) -> Iterator[str]:
    """Yield the file's lines, whatever its encoding and line ends."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        encoding = _encoding(stream.read(4096))
        stream.seek(0)
        # Numbers are ASCII in every legacy code page, so a replaced byte is in a label, or is reported.
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            for number, line in enumerate(text, 1):
                if "\0" in line:
                    raise TextError(f"line {number} holds binary data; save the vectors as text or as .npy")
                # Joined files have marks in the middle, and DOS programs end a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of a digit is zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def split_rows(lines: Iterable[str], delimiter: str, quoted: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank, less any empty cells at their ends."""
    for line, cells in _quoted(lines, delimiter) if quoted and delimiter != SPACE else _plain(lines, delimiter):
        while cells and not cells[-1].strip():
            cells.pop()
        if delimiter in (",", SPACE) and "]" in "".join(cells):
            cells = _with_list_joined(cells, delimiter)
        if cells:
            yield Row(line, cells)


def _with_list_joined(cells: list[str], delimiter: str) -> list[str]:
    """Mends a list such as `[0.1, 0.2]` that stood without quotes, so that the delimiter cut it up."""
    opened = None
    for j, cell in enumerate(cells):
        if _LIST_START.fullmatch(cell):
            opened = j
        elif opened is not None and _LIST_END.fullmatch(cell):
            return [*cells[:opened], delimiter.join(cells[opened : j + 1]).rstrip(", "), *cells[j + 1 :]]
    return cells


def _plain(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        line = line.rstrip("\n")
        if delimiter != SPACE:
            yield number, line.split(delimiter)
            continue
        # str.split() would also cut at Unicode spaces, which GloVe has as words.
        line = line.strip(" \t")
        yield number, _SPACES.split(line) if "\t" in line or "  " in line else line.split(" ")


def _quoted(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    # Strict, or a stray quote would swallow the rows up to the next one.
    reader = csv.reader(map(_trim, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise TextError(
            f"line {number} is not valid CSV ({error}); close its quote, or double a quote inside a label"
        ) from error


def _trim(line: str) -> str:
    return line.rstrip(" \n") + "\n"
