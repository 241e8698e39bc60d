"""Answers into a file, some at a time. It takes the place of an older one only once it is whole."""

import codecs
import csv
import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from ..._storage.files import replacing
from ..errors import CommandError
from ..output import note, printable
from .answers import Answers, Id, Shape

Writer = Callable[[BinaryIO, Iterable[Answers], Shape], None]

_COLUMNS = ("query", "rank", "id", "score")
_FORMULA_OR_CONSTANT = re.compile(r"[-+=@'＝＋－＠].*|#[\w/]+[!?]?|true|false", re.IGNORECASE | re.DOTALL)
# The letters in a date, a time or an exponent.
_NUMBER_WORD = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|tember|t|ober|ember)?"
    r"|(?<=[\d ])([ap]m|[etz])",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[\s.,:/%$€£¥()+-]*\d[\d\s.,:/%$€£¥()+-]*")
_SPREADSHEET_DIGITS = 15
_BLOCK_BYTES = 8 << 20


def writer_for(name: str) -> Writer:
    suffix = Path(name).suffix.lower()
    if suffix not in _WRITERS:
        raise CommandError(f"--output {name} must end in one of {', '.join(_WRITERS)}")
    if suffix == ".parquet":
        try:
            import pyarrow.parquet  # noqa: F401
        except ImportError as error:
            raise CommandError(
                f"--output {name} needs pyarrow ({error}); run: pip install 'faiss-lod[parquet]'"
            ) from error
    return _WRITERS[suffix]


def save(writer: Writer, path: Path, answers: Iterable[Answers], shape: Shape) -> None:
    with replacing(path) as file:
        writer(file, answers, shape)


def _is_converted(text: str) -> bool:
    """Whether a spreadsheet would take it for a formula, a number, a date or a truth value, quoted or not."""
    return bool(_FORMULA_OR_CONSTANT.fullmatch(text.strip()) or _NUMBER.fullmatch(_NUMBER_WORD.sub("", text)))


def _write_csv(file: BinaryIO, answers: Iterable[Answers], shape: Shape) -> None:
    changed: list[str] = []

    def cell(value: Id) -> Id:
        if isinstance(value, int):
            text = f"'{value}" if abs(value) >= 10**_SPREADSHEET_DIGITS else str(value)
        else:
            text = "'" * _is_converted(value) + printable(value)
        if not changed and text != str(value):
            changed.append(text)
        return text

    # Without the mark, Excel reads a legacy code page.
    table = csv.writer(codecs.getwriter("utf-8" if shape.is_ascii else "utf-8-sig")(file))
    table.writerow(_COLUMNS)
    for some in answers:
        table.writerows((cell(query), rank, cell(found), score) for query, rank, found, score in some.rows())
    if changed:
        note(
            f"wrote ids such as {changed[0][:60]} so that a spreadsheet keeps them as text; .parquet keeps them exactly"
        )


def _write_parquet(file: BinaryIO, answers: Iterable[Answers], shape: Shape) -> None:
    import pyarrow as arrow
    import pyarrow.parquet as parquet

    queries, ids = (arrow.string() if text else arrow.int64() for text in (shape.has_text_queries, shape.has_text_ids))
    schema = arrow.schema(zip(_COLUMNS, (queries, arrow.int32(), ids, arrow.float32()), strict=True))
    with parquet.ParquetWriter(file, schema) as writer:
        for some in answers:
            if columns := list(zip(*some.rows(), strict=True)):
                writer.write_table(arrow.table(columns, schema=schema))


def _write_npz(file: BinaryIO, answers: Iterable[Answers], shape: Shape) -> None:
    """An archive takes one array at a time, and the width of text is known last, so each waits in a file."""
    with ExitStack() as stack, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        queries, ids, scores = (_Spool(stack.enter_context(tempfile.TemporaryFile())) for _ in range(3))
        for some in answers:
            queries.append(some.queries if shape.has_text_queries else np.array(some.queries, np.int64))
            ids.append([text for row in some.ids for text in row] if shape.has_text_ids else some.numbers)
            scores.append(some.scores)
        queries.write(archive, "queries", (shape.count,))
        ids.write(archive, "ids", (shape.count, shape.k))
        scores.write(archive, "scores", (shape.count, shape.k))


class _Spool:
    """The pieces of one array: numbers as they are, or texts as a line of JSON for each piece."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._dtype = file, np.dtype("<U1")

    def append(self, values: np.ndarray | Sequence[Any]) -> None:
        if isinstance(values, np.ndarray):
            self._dtype = values.dtype
            self._file.write(values.tobytes())
        else:
            self._dtype = np.promote_types(self._dtype, f"<U{max(map(len, values))}")
            self._file.write(json.dumps(values).encode() + b"\n")

    def write(self, archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> None:
        self._file.seek(0)
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            npy_format.write_array_header_1_0(
                member, {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
            )
            if self._dtype.kind != "U":
                shutil.copyfileobj(self._file, member)
                return
            step = max(1, _BLOCK_BYTES // self._dtype.itemsize)
            for texts in map(json.loads, self._file):
                for first in range(0, len(texts), step):
                    member.write(np.array(texts[first : first + step], self._dtype).tobytes())


_WRITERS: dict[str, Writer] = {".npz": _write_npz, ".parquet": _write_parquet, ".csv": _write_csv}
