"""Real Redis servers on loopback.

They are the embedded Valkey, unless TEST_REDIS_SERVER names another binary, such as redis-server.
"""

import os
import signal
import subprocess
import time

import redis

from app.launch import free_port
from app.store.embedded import server_binary

OTHER_BINARY = os.environ.get("TEST_REDIS_SERVER")


def eventually(check, seconds=30, interval=0.05):
    """The first true value that `check` gives."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(interval)
    return value


class RedisServer:
    def __init__(self, folder, binary=None, **options):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.binary = binary or OTHER_BINARY or server_binary()
        self.options = {
            "port": self.port,
            "bind": "127.0.0.1",
            "dir": folder,
            "appendonly": "yes",
            "appendfsync": "always",
            "save": "",
            **{name.replace("_", "-"): value for name, value in options.items()},
        }
        self.url = f"redis://127.0.0.1:{self.port}"
        password = options.get("requirepass")
        self.client = redis.Redis("127.0.0.1", self.port, password=password, retry=None)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.client.close()

    def start(self):
        words = [str(word) for name, value in self.options.items() for word in (f"--{name}", value)]
        with (self.folder / "redis.log").open("ab") as log:
            self.process = subprocess.Popen([self.binary, *words], stdout=log, stderr=log)
        eventually(self._answers, interval=0.01)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "redis.log").read_text()
        try:
            return self.client.ping()
        except redis.RedisError:
            return False
