"""Work out from a file's first lines how it is laid out. Every later line is held to that."""

import re
from collections import Counter
from dataclasses import dataclass

from . import cells, columns, headings
from .headings import holds_data
from .rows import SPACE, Row, TextError, split_rows

# In order of preference where two read a file equally well.
_DELIMITERS = ("\t", ";", ",", "|", SPACE)
_SPLIT_FRACTION = re.compile(r"0\d+")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    quoted: bool
    first_line: int
    width: int
    #: The vector's columns; a single one if `packed`, whose cell is then a list.
    span: range
    packed: bool
    header: list[str] | None
    #: The line and the count of a word2vec header.
    declared: tuple[int, int] | None

    def check_width(self, row: Row) -> None:
        found = len(row.cells) - self._extra_words(row)
        # Labels after the vector may be empty, except between spaces, where a short row may have shifted.
        fewest = self.width if self.delimiter == SPACE else self.span.stop
        if not fewest <= found <= self.width:
            raise TextError(
                f"line {row.line} has {found} field{'s' * (found != 1)} where the other rows have "
                f"{self.width}; repair or remove the line"
            )

    def values(self, row: Row) -> Row:
        """The cells of `row` that are its vector."""
        extra = self._extra_words(row)
        found = row.cells[extra + self.span.start : extra + self.span.stop]
        return Row(row.line, cells.unpack(found[0]) if self.packed else found)

    def _extra_words(self, row: Row) -> int:
        """The spaces in a row's label. Were its last piece a number, the row could as well be too long."""
        extra = len(row.cells) - self.width
        labelled = self.delimiter == SPACE and self.span.start == 1
        return extra if extra > 0 and labelled and not cells.is_value(row.cells[extra]) else 0


def detect_layout(lines: list[str], whole: bool, part: str | None, file: str) -> tuple[Layout, list[str]]:
    """The layout of a file that starts with `lines` (`whole` if that is all), and notes on what it skips."""
    delimiter = max(_DELIMITERS, key=lambda candidate: _digits_read(lines, candidate))
    rows, quoted = _first_rows(lines, delimiter, whole)
    data = [row for row in rows if holds_data(row)]
    # Where nothing else is data, "#" starts the labels.
    body = [row for row in data if not row.is_comment] or data
    if not body:
        raise TextError(
            "no line at its start is a row of numbers; save one vector to a line, parted by commas, "
            "semicolons, tabs or spaces"
        )
    declared = headings.word2vec_header(body)
    if declared:
        body = body[1:]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if len(body) > 1 and headings.numbers_the_columns(body):
        body = body[1:]
    first_line = headings.first_line(rows, body[0], width, delimiter)
    above = [row for row in rows if row.line < first_line]
    header = headings.header_row(above, width, declared)
    if header and delimiter != SPACE:
        # Trailing labels that are mostly empty still have a name.
        width = max(width, len(header.cells))
    names = headings.column_names(header, width)
    typical = [row for row in body if len(row.cells) == width or delimiter != SPACE]

    if part is not None:
        span = columns.named_columns(part, names, width)
    elif declared:
        span = range(width - int(declared.cells[1]), width)
    else:
        span = _find_vector(typical, width, names, file)
    packed = len(span) == 1 and span.start in columns.list_columns(typical, width)
    if delimiter == "," and part is None and not packed:
        _refuse_split_fractions(typical, span, file)
    if part is None and not packed and not declared and names is None:
        columns.refuse_values_in_labels(typical, span, file)

    count = (declared.line, int(declared.cells[0])) if declared else None
    layout = Layout(delimiter, quoted, first_line, width, span, packed, header.cells if header else None, count)
    skipped = [row.line for row in above if row is not declared]
    return layout, _notes(layout, skipped, names, chosen=part is not None)


def _notes(layout: Layout, skipped: list[int], names: list[str] | None, chosen: bool) -> list[str]:
    span, width, notes = layout.span, layout.width, []
    if skipped:
        place = f"line {skipped[0]}" if len(skipped) == 1 else f"lines {skipped[0]}-{skipped[-1]}"
        notes.append(f"skipped {place} as a heading")
    if len(span) < width and not chosen:
        place = f"column {span.stop}" if len(span) == 1 else f"columns {span.start + 1}-{span.stop}"
        notes.append(f"read {place} of {width} as the vector and the rest as labels")
    if names and columns.are_shuffled(names[span.start : span.stop]):
        notes.append("read the columns from left to right, which is not the order of their names")
    return notes


def _digits_read(lines: list[str], delimiter: str) -> int:
    """How many digits of the last lines fall in numbers when `delimiter` splits them."""
    rows: list[Row] = []
    try:
        rows.extend(split_rows(lines, delimiter))
    except TextError:
        if len(rows) < 3:
            rows = list(split_rows(lines, delimiter, quoted=False))
    total = 0
    for row in rows[-20:]:
        # A line that the delimiter does not split says nothing for it, unless quotes or brackets held it together.
        if len(row.cells) == 1 and not lines[row.line - 1].startswith(('"', "[")):
            continue
        lists = [cell for cell in row.cells if cells.is_list(cell)]
        numbers = [cell for cell in row.cells if cells.is_number(cell) or cells.has_thousands(cell)]
        total += sum(map(str.isdigit, "".join(numbers) + max(lists, key=len, default="")))
    return total


def _first_rows(lines: list[str], delimiter: str, whole: bool) -> tuple[list[Row], bool]:
    """The rows, and whether quotes group cells. TSV writers often leave a quote in a label as it is."""
    plain = list(split_rows(lines, delimiter, quoted=False))
    if delimiter == "\t" and len({len(row.cells) for row in plain if holds_data(row)}) == 1:
        opened = [cell for row in plain for cell in row.cells if cell.startswith('"')]
        if not any(len(cell) > 1 and cell.endswith('"') for cell in opened):
            return plain, False
    rows: list[Row] = []
    try:
        rows.extend(split_rows(lines, delimiter))
    except TextError:
        # The sample may end inside a quoted cell. A real fault is met again in reading.
        if whole or not rows:
            raise
    return rows, True


def _find_vector(rows: list[Row], width: int, names: list[str] | None, file: str) -> range:
    lists = columns.list_columns(rows, width)
    if len(lists) > 1:
        raise TextError(
            f"line {rows[0].line}: columns {' and '.join(str(j + 1) for j in lists)} each hold a list of "
            f"numbers; name one, as in {file}:{lists[0] + 1}"
        )
    numeric = columns.value_columns(rows, width)
    if lists and len(cells.unpack(columns.column(rows, lists[0])[0])) >= len(set(numeric) - set(lists)):
        return range(lists[0], lists[0] + 1)
    numeric = [j for j in numeric if j not in lists]
    if not numeric:
        raise TextError(f"line {rows[0].line}: no column holds numbers; save one vector to a line")
    return columns.vector_columns(rows, numeric, names, file)


def _refuse_split_fractions(rows: list[Row], span: range, file: str) -> None:
    """`0,25,-0,07` is two numbers with decimal commas, not four whole ones."""
    values = [(row.line, cell.strip()) for row in rows for cell in row.cells[span.start : span.stop]]
    if len(span) < 2 or any("." in cell or "," in cell for _, cell in values):
        return
    for line, cell in values:
        if cell == "-0" or _SPLIT_FRACTION.fullmatch(cell):
            raise TextError(
                f"line {line}: {cell!r} suggests that commas both part the values and mark decimals; save "
                f"the file with decimal points, or pass {file}:{span.start + 1}-{span.stop} if all are whole "
                "numbers"
            )
