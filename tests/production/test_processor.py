import os
import subprocess
import sys
from pathlib import Path

import pytest

from app.runtime.processor import is_zen_4

CPUINFO = Path("/proc/cpuinfo")
SHOW = "import app, numpy, os; print(os.environ.get('NPY_DISABLE_CPU_FEATURES'))"


def disabled_features(**variables):
    others = {name: value for name, value in os.environ.items() if not name.startswith("NPY_")}
    command = [sys.executable, "-W", "error", "-c", SHOW]
    return subprocess.check_output(command, env=others | variables, text=True).strip()


@pytest.mark.parametrize(
    ("vendor", "family", "flags", "expected"),
    [
        ("AuthenticAMD", 25, "avx2 avx512f avx512dq", True),
        ("AuthenticAMD", 25, "avx2", False),
        ("AuthenticAMD", 26, "avx2 avx512f", False),
        ("GenuineIntel", 6, "avx2 avx512f", False),
    ],
)
def test_only_zen_4_is_taken_for_zen_4(vendor, family, flags, expected):
    cpuinfo = f"vendor_id\t: {vendor}\ncpu family\t: {family}\nmodel\t\t: 25\nflags\t\t: {flags}\n"
    assert is_zen_4(cpuinfo) is expected


def test_numpy_loads_without_a_warning_and_loses_avx512_on_zen_4_alone():
    is_slow = CPUINFO.exists() and is_zen_4(CPUINFO.read_text())
    assert ("X86_V4" in disabled_features()) is is_slow


def test_the_operators_own_choice_stands():
    assert disabled_features(NPY_DISABLE_CPU_FEATURES="") == ""
    assert disabled_features(NPY_ENABLE_CPU_FEATURES="") == "None"
