"""Runs the benchmarks named, or all of them: python -m benchmarks [NAME…]"""

import os
import platform
import shutil
import subprocess
import sys

import psutil

NAMES = (
    *("serving", "client", "interference", "memory"),
    *("evaluation", "outcomes", "kept_totals", "cluster", "bulk_load", "planning"),
    *("archive", "coverage", "soak"),
)


def stolen_and_wanted():
    """Seconds of processor time: what a virtual machine's host withheld, and all that was asked."""
    times = psutil.cpu_times()
    return getattr(times, "steal", 0), sum(times) - times.idle - getattr(times, "iowait", 0)


def main():
    names = sys.argv[1:] or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if missing := [tool for tool in ("wrk", "curl") if not shutil.which(tool)]:
        sys.exit(f"The benchmarks need {' and '.join(missing)}: install it with apt or brew.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in names:  # each in a process of its own, so that none inherits another's memory
        print(f"\n## {name}\n", flush=True)
        before = stolen_and_wanted()
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
        stolen, wanted = (b - a for a, b in zip(before, stolen_and_wanted(), strict=True))
        print(f"\nThe host withheld {stolen / wanted:.0%} of the processor time.", flush=True)


if __name__ == "__main__":
    main()
