"""Which columns of a table are the vector, and which are labels or ids."""

import re
from collections import Counter
from itertools import pairwise

from .cells import is_list, is_number, is_value, is_whole
from .rows import Row, TextError

_RANGE = re.compile(r"([1-9]\d*)(-(\d*))?")
_LABEL_NAME = re.compile(
    r"(?i:|unnamed: \d+|#|(.*[_ .-])?(id|idx|index|key|label|class|target|category|row|name|word|token))"
    r"|.*[a-z](Id|ID)"
)
_NUMBERED_NAME = re.compile(r"(\D*)(\d+)(\D*)")
# A value that another mark than the delimiter joins to the label before it, or to what follows it.
_FRACTION = r"[-+]?\d*\.\d+([eE][-+]?\d+)?"
_VALUE_LAST = re.compile(rf".*([,;|:=\[{{\s]{_FRACTION}|([,;|\[{{]|: )\s*[-+]?\d+),?")
_VALUE_FIRST = re.compile(rf"({_FRACTION}\s|({_FRACTION}|[-+]?\d+)[,;|\]}})]).*")
# Whole numbers can rise by chance over fewer rows than this.
_RISING_ROWS = 12


def column(rows: list[Row], j: int) -> list[str]:
    return [row.cells[j].strip() for row in rows if j < len(row.cells) and row.cells[j].strip()]


def list_columns(rows: list[Row], width: int) -> list[int]:
    """The columns whose cells hold whole vectors."""
    return [j for j in range(width) if _mostly([is_list(cell) for cell in column(rows[:20], j)])]


def value_columns(rows: list[Row], width: int) -> list[int]:
    """The columns of numbers. A majority decides, so that one bad cell is reported and not dropped."""
    return [j for j in range(width) if _mostly([is_value(cell) for cell in column(rows, j)])]


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and 2 * sum(flags) >= len(flags)


def named_columns(part: str, names: list[str] | None, width: int) -> range:
    """The columns that the user chose: a name from the header, or `FIRST-LAST` counting from 1."""
    match = _RANGE.fullmatch(part)
    if match:
        first = int(match[1])
        last = first if match[2] is None else int(match[3] or width)
        if first <= last <= width:
            return range(first - 1, last)
    elif names and part in names:
        return range(names.index(part), names.index(part) + 1)
    raise TextError(f"{part!r} is neither a column's name nor a range within its columns, 1-{width}")


def vector_columns(rows: list[Row], numeric: list[int], names: list[str] | None, file: str) -> range:
    """The columns of numbers less those that hold ids or classes; an error where that is in doubt."""
    numbered = False
    if names:
        series = _series(numeric, names)
        numbered = bool(series)
        numeric = series or [j for j in numeric if not _LABEL_NAME.fullmatch(names[j])] or numeric
    if numeric[-1] - numeric[0] >= len(numeric):
        gap = next(j for j in range(numeric[0], numeric[-1]) if j not in numeric)
        raise TextError(
            f"line {rows[0].line}: column {gap + 1} is a label or empty, with numbers on both sides; name "
            f"the vector's columns, as in {file}:{gap + 2}-{numeric[-1] + 1}"
        )
    span = range(numeric[0], numeric[-1] + 1)
    if numbered or len(span) == 1:
        return span
    if _counts_rows(rows, span[0], span[1:]):
        span = span[1:]
    for edge, rest in ((span[0], span[1:]), (span[-1], span[:-1])):
        if rest and _stands_apart(rows, edge, rest):
            raise TextError(
                f"line {rows[0].line}: column {edge + 1} holds whole numbers unlike the rest, so it may be "
                f"an id or a class; pass {file}:{rest[0] + 1}-{rest[-1] + 1} to leave it out, or "
                f"{file}:{span[0] + 1}-{span[-1] + 1} to keep it"
            )
    return span


def refuse_values_in_labels(rows: list[Row], span: range, file: str) -> None:
    """`cat: 0.1, 0.2` split at commas has its first value in the label."""
    for j, pattern in ((span.start - 1, _VALUE_LAST), (span.stop, _VALUE_FIRST)):
        cells = column(rows, j) if j >= 0 else []
        if _mostly([pattern.fullmatch(cell) is not None for cell in cells]):
            raise TextError(
                f"line {rows[0].line}: {cells[0][:40]!r} in column {j + 1} seems to hold a value of the vector; part "
                f"all fields by one delimiter, or pass {file}:{span.start + 1}-{span.stop} if it is a label"
            )


def _series(numeric: list[int], names: list[str]) -> list[int]:
    """The columns named like `e0, e1, e2`, if they are most. Two or three beside many, as of a plot, are not."""
    stems = {j: match.group(1, 3) for j in numeric if (match := _NUMBERED_NAME.fullmatch(names[j]))}
    counts = Counter(stems.values())
    repeated = [stem for stem, count in counts.items() if count > max(1, min(3, max(counts.values()) / 8))]
    series = [j for j, stem in stems.items() if stem in repeated]
    return series if 2 * len(series) > len(numeric) else []


def are_shuffled(names: list[str]) -> bool:
    """Whether names run like `e0, e10, e2`, as they do once a table's columns have been sorted."""
    matches = [match for name in names if (match := _NUMBERED_NAME.fullmatch(name))]
    if len(matches) < len(names) or len({match.group(1, 3) for match in matches}) > 1:
        return False
    return len(names) > 1 and not _rises([int(match[2]) for match in matches])


def _whole_numbers(cells: list[str]) -> list[int] | None:
    return [int(cell.replace("−", "-")) for cell in cells] if all(map(is_whole, cells)) else None


def _all_fractional(rows: list[Row], columns: range) -> bool:
    fractional = [any(is_number(c) and not is_whole(c) for c in column(rows, j)) for j in columns]
    return sum(fractional) > 0.6 * len(fractional)


def _counts_rows(rows: list[Row], j: int, rest: range) -> bool:
    cells = column(rows, j)
    # numpy.savetxt writes row 1 as 1.000e+00.
    numbers = [float(cell.replace(",", ".").replace("−", "-")) for cell in cells if is_number(cell)]
    if len(numbers) < max(len(cells), 3) or numbers[0] % 1 or any(b != a + 1 for a, b in pairwise(numbers)):
        return False
    return len(numbers) >= _RISING_ROWS or (all(map(is_whole, cells)) and _all_fractional(rows, rest))


def _stands_apart(rows: list[Row], j: int, rest: range) -> bool:
    numbers = _whole_numbers(column(rows, j))
    if numbers is None:
        return False
    if _all_fractional(rows, rest):
        return True
    return len(numbers) >= _RISING_ROWS and _rises(numbers) and not are_rising(column(rows, rest[0]))


def are_rising(cells: list[str]) -> bool:
    """Whether the cells are whole numbers, each above the last."""
    return _rises(_whole_numbers(cells) or [])


def _rises(numbers: list[int]) -> bool:
    return len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
