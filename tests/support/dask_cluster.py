"""A Dask scheduler and its workers, each a process on loopback.

Without `--host` and a dashboard address of its own, each would probe an outside address.
"""

import subprocess
import sys

import distributed

from app.launch import free_port

ON_LOOPBACK = ["--host=127.0.0.1", "--no-dashboard"]


class DaskCluster:
    def __init__(self, folder, workers=2):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._count, self._processes = folder, workers, []
        self._port = free_port()
        self.address = f"tcp://127.0.0.1:{self._port}"

    def __enter__(self):
        try:
            self._start("dask_scheduler", f"--port={self._port}")
            self.workers = [self.add_worker() for _ in range(self._count)]
            self.client = distributed.Client(self.address, timeout=120, set_as_default=False)
            self.client.wait_for_workers(self._count, 120)
        except BaseException:
            self._kill()
            raise
        return self

    def __exit__(self, *_):
        self.client.close()
        self._kill()

    def add_worker(self):
        folder = f"--local-directory={self._folder}"
        return self._start("dask_worker", self.address, "--no-nanny", "--nthreads=1", folder)

    def tasks_done(self):
        """By each worker, since it started."""
        return self.client.run(lambda dask_worker: dask_worker.state.executed_count)

    def _start(self, program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *ON_LOOPBACK]
        command.append(f"--dashboard-address=127.0.0.1:{free_port()}")
        with (self._folder / "dask.log").open("ab") as log:
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log))
        return self._processes[-1]

    def _kill(self):
        for process in self._processes:
            process.kill()
            process.wait()
