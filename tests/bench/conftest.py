"""The benchmarks are not installed, so they are imported from the checkout, after everything else."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))
