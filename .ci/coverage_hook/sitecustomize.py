"""Job processes end by SIGKILL, which no handler sees, so they save their coverage as they go."""

import os
import sys
import threading
import time


def save_often():
    import coverage

    while True:
        time.sleep(2)
        if measuring := coverage.Coverage.current():
            measuring.save()


def nice_then_save(increment, nice=os.nice):
    """A job sets its priority once, and every thread of it must inherit that."""
    niceness = nice(increment)
    threading.Thread(target=save_often, daemon=True).start()
    return niceness


if "anyio.to_process" in " ".join(sys.orig_argv).replace("/", "."):
    os.nice = nice_then_save
