"""Runs the benchmarks named, or all of them: python -m benchmarks [NAME…]"""

import os
import platform
import shutil
import subprocess
import sys

NAMES = ("serving", "interference", "evaluation", "bulk_load", "memory", "planning", "coverage")


def main():
    names = sys.argv[1:] or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if missing := [tool for tool in ("wrk", "curl") if not shutil.which(tool)]:
        sys.exit(f"The benchmarks need {' and '.join(missing)}: install it with apt or brew.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in names:  # each in a process of its own, so that none inherits another's memory
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)


if __name__ == "__main__":
    main()
