"""Makes data sets from their public sources as FOLDER/NAME.npz, and downloads published ones as FOLDER/NAME.hdf5.

A file that is there is kept, and a run that was stopped resumes. FOLDER/sources can be deleted afterwards.
"""

from __future__ import annotations

import argparse
import difflib
import sys
import textwrap
from pathlib import Path

import numpy as np

from .download import DataError, download
from .published import ANN_BENCHMARKS, FOLDER_URLS, HDF5_MAGIC, VIBE
from .recipes import RECIPES


def make(name: str, folder: Path, mirror: str | None) -> Path:
    if name in FOLDER_URLS:
        url = f"{(mirror or FOLDER_URLS[name]).rstrip('/')}/{name}.hdf5"
        return download(url, folder / f"{name}.hdf5", HDF5_MAGIC)
    if not (path := folder / f"{name}.npz").exists():
        (sources := folder / "sources").mkdir(parents=True, exist_ok=True)
        try:
            xb, xq = (np.ascontiguousarray(x, np.float32) for x in RECIPES[name](sources))
        except ModuleNotFoundError as error:
            raise DataError(f'it needs the module {error.name}; run pip install ".[bench-data]"') from None
        np.savez(sources / path.name, xb=xb, xq=xq)
        (sources / path.name).replace(path)
    return path


def main(argv: list[str] | None = None) -> int:
    groups = {"Made here": RECIPES, "ann-benchmarks": ANN_BENCHMARKS, "VIBE": VIBE}
    listed = (
        textwrap.fill(f"{title}: {' '.join(names)}", 100, break_on_hyphens=False) for title, names in groups.items()
    )
    parser = argparse.ArgumentParser(
        "python -m bench.data",
        description=__doc__,
        epilog="\n\n".join(listed),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("names", metavar="NAME", nargs="+", type=lambda name: name.removesuffix(".hdf5"))
    parser.add_argument("--mirror", metavar="URL", help="a web folder to take the HDF5 files from instead")
    arguments = parser.parse_args(argv)
    for name in arguments.names:
        if name not in (known := [*RECIPES, *FOLDER_URLS]):
            near = difflib.get_close_matches(name, known, 1)
            parser.error(f"there is no set {name!r}; " + (f"did you mean {near[0]}?" if near else "--help lists them"))
    if arguments.mirror and not arguments.mirror.startswith(("http://", "https://")):
        parser.error(f"--mirror is {arguments.mirror!r}; pass an address that starts with https:// or http://")
    if arguments.mirror and not FOLDER_URLS.keys() & arguments.names:
        parser.error("--mirror is for the HDF5 files, and none is named; leave it out")
    status = 0
    for name in arguments.names:
        try:
            print(make(name, arguments.folder, arguments.mirror), flush=True)
        except (DataError, OSError) as error:
            print(f"could not make {name}: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("stopped; run again to resume")
