"""Checks that x86 machine code uses only the CPU features that csrc/kernels/dispatch.c tests before running it.

A compiler may use features that its target merely implies, and no emulator in CI runs AVX-512. So each file is
compiled to assembly, and then assembled with only the tested features allowed.

Usage: instructions.py COMPILER [FLAG...]
"""

import subprocess
import sys
from pathlib import Path

AVX2 = "+popcnt+avx+f16c+bmi+avx2"
FEATURES = {
    "dispatch.c": "+xsave",
    "avx2.c": AVX2,
    "avx512.c": AVX2 + "+avx512f+avx512bw",
}


def main() -> int:
    command = sys.argv[1:] + (["-fno-addrsig"] if "clang" in sys.argv[1] else [])
    failures = 0
    for source in sorted(Path("csrc").rglob("*.c")):
        assembly = subprocess.check_output([*command, "-fPIC", "-fcf-protection=none", "-S", "-o", "-", source])
        allowed = "generic64" + FEATURES.get(source.name, "")
        if subprocess.run(["as", f"-march={allowed}", "-o", "/dev/null"], input=assembly).returncode:
            print(f"{source} uses instructions beyond {allowed}")
            failures += 1
    print(f"files with instructions that dispatch does not test for: {failures}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
