"""Job processes end by SIGKILL, which no handler sees, so they save their coverage as they go."""

import sys
import threading
import time


def save_often():
    import coverage

    while True:
        time.sleep(0.5)
        if measuring := coverage.Coverage.current():
            measuring.save()


if "anyio.to_process" in " ".join(sys.orig_argv).replace("/", "."):
    threading.Thread(target=save_often, daemon=True).start()
