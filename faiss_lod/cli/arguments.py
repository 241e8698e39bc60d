"""Every command and flag."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

import faiss_lod

from . import build, compare, info
from .errors import UsageError
from .metrics import METRICS

_VECTORS = (
    "a file of vectors: .npy, .npz, .fvecs, .bvecs, .fbin, HDF5, Parquet, GloVe or word2vec text, CSV or "
    "TSV; FILE:NAME picks an array or a column, and FILE:2-101 columns of text"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The parsed command line; its `run` is the command's function."""
    # Abbreviations are off: each would be a promise that a later flag could break.
    parser = _Parser(
        prog="faiss-lod",
        description="Try, build and inspect LOD-MSQ, a compressed vector index for FAISS.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"faiss-lod {faiss_lod.__version__}")
    commands = parser.add_subparsers(title="commands", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _compare(command("compare", "Measure LOD-MSQ beside FAISS's own indexes of the same size."))
    _build(command("build", "Stream a file of vectors into an index file."))
    _info(command("info", "Verify an index file and describe it."))
    return parser.parse_args(argv)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=compare.run)
    parser.add_argument("vectors", metavar="VECTORS", nargs="?", help=f"{_VECTORS} (default: synthetic)")
    parser.add_argument(
        "--queries",
        metavar="FILE",
        help="the queries, of which the first 1,000 are used (default: those stored with the vectors, else "
        "vectors held out of the database)",
    )
    _index_flags(parser)
    parser.add_argument("-k", "--k", type=_positive, default=10, help="neighbours to find (default: 10)")
    parser.add_argument(
        "--max-vectors",
        type=_positive,
        metavar="N",
        help="measure on a random N vectors of a larger file (default: a million, or as many as fill 1 GiB)",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw recall against speed into a .png, .svg or .pdf")
    _json_flag(parser)


def _build(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=build.run)
    parser.add_argument("vectors", metavar="VECTORS", help=_VECTORS)
    parser.add_argument("index", metavar="INDEX", help="the index file to write or replace")
    parser.add_argument("--queries", metavar="FILE", help="typical queries, for training to tune the index to")
    _index_flags(parser)
    parser.add_argument(
        "--factory",
        metavar="STRING",
        help="a factory string, such as IVF1024,LODMSQ32x4,RFlat, in place of --bits and --nlist",
    )


def _info(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=info.run)
    parser.add_argument("index", metavar="INDEX", help="an index file")
    _json_flag(parser)


def _index_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metric",
        type=str.lower,
        choices=METRICS,
        help="inner product, Euclidean distance or cosine (default: what the file declares, else ip)",
    )
    parser.add_argument(
        "--bits",
        type=_positive,
        metavar="N",
        help="bits of code for each vector, a multiple of 4 (default: one a dimension, from 32 to 1,024)",
    )
    parser.add_argument(
        "--nlist",
        type=_positive,
        metavar="N",
        help="inverted lists (default: the power of two nearest the square root of the vector count)",
    )
    parser.add_argument(
        "--nprobe",
        type=_positive,
        metavar="N",
        help="lists that a query scans (default: a tenth of them, and a smaller share above 400 lists)",
    )


def _json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number of at least 1, got {text!r}")
    return int(text)
