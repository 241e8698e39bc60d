"""Importing from a clone whose extension is not built."""

import shutil
from pathlib import Path

import pytest

import faiss_lod

BUILT = Path(faiss_lod.__path__[0])


@pytest.fixture(autouse=True)
def clone(tmp_path):
    shutil.copytree(BUILT, tmp_path / "faiss_lod", ignore=shutil.ignore_patterns("_lod*", "__pycache__"))


def test_the_modules_come_from_the_installed_copy(new_interpreter):
    printed = new_interpreter(f"""
        import sys
        sys.path[:] = ["", {str(BUILT.parent)!r}, *sys.path]
        import faiss_lod
        print(sys.modules[faiss_lod.tune.__module__].__file__)
    """)
    assert Path(printed).is_relative_to(BUILT)


def test_with_no_copy_one_line_says_how_to_build(new_interpreter):
    printed = new_interpreter("""
        import os, sys
        sys.path[:] = ["", *(entry for entry in sys.path if not os.path.isdir(os.path.join(entry, "faiss_lod")))]
        try:
            import faiss_lod
        except ImportError as error:
            print(error)
    """)
    assert "not built; run `pip install -e .`" in printed and "\n" not in printed
