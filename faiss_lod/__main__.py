"""`python -m faiss_lod` runs the `faiss-lod` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
