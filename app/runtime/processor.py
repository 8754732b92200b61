"""Steers NumPy away from instructions that this processor runs slowly."""

import os
import re
from contextlib import suppress
from pathlib import Path


def is_zen_4(cpuinfo: str) -> bool:
    """AMD's family 25 is Zen 3 and Zen 4, and only the second has AVX-512."""
    marks = (r"\bAuthenticAMD\b", r"cpu family\s*: 25\b", r"\bavx512f\b")
    return all(re.search(mark, cpuinfo) for mark in marks)


def avoid_slow_instructions() -> None:
    """Call before NumPy loads. On Zen 4 its AVX-512 sort takes four times as long as its AVX2 one.

    See https://github.com/numpy/x86-simd-sort/issues/6.
    """
    if "NPY_ENABLE_CPU_FEATURES" in os.environ:  # NumPy refuses the two variables together
        return
    with suppress(OSError), Path("/proc/cpuinfo").open() as cpuinfo:
        if is_zen_4(cpuinfo.read(4096)):
            os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")
