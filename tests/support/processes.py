"""A service whose processes a test can find, kill, and be sure to leave none of."""

import json
import socket
import sys
from contextlib import suppress

import psutil
from prometheus_client.parser import text_string_to_metric_families

from app.launch import ServiceProcess
from propensity.model.errors import Unavailable
from tests.support.api import Slot, ok
from tests.support.servers import eventually

ESTIMATES = {"a": 0.7, "b": 0.3, "c": 0.1}
# A busy test machine must not turn into 503s; the deadline has tests of its own.
PATIENT = {"deadline_ms": 10_000, "archive_interval_seconds": 0.2}


def is_running(process):
    """A process shows as a zombie while its other threads still hold its sockets."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    return False


def wait_until_gone(processes):
    eventually(lambda: not any(map(is_running, processes)))


class Service(ServiceProcess):
    def __init__(self, folder, command=None, **settings):
        super().__init__(folder, **PATIENT | settings)
        self.command = command or self.command
        self.data_dir = self.settings["data_dir"]
        self.http = self.client(str(settings.get("admin_keys", "")).split(",")[0])
        self._seen = set()
        self._clients = [self.http]

    def __exit__(self, *_):
        self.destroy()

    def under_uvicorn(self, *flags):
        self.command = [sys.executable, "-m", "uvicorn", "app.main:app", f"--port={self.port}"]
        self.command += flags
        return self

    def refusal(self):
        """Starts it, expecting it to exit with an error. Gives what it said."""
        with suppress(Unavailable):
            self.start()
        assert self.process.poll(), "the service was not refused"
        return self.log()

    def slot(self, name="home", **spec):
        """An experiment with the context u1."""
        slot = Slot(self.http, name).put(**spec)
        slot.put_context("u1", ESTIMATES)
        return slot

    def family(self, command_has=""):
        """It and its descendants, or those of them with that text in their command line."""
        found = []
        with suppress(psutil.NoSuchProcess):
            root = psutil.Process(self.process.pid)
            for process in [root, *root.children(recursive=True)]:
                self._seen.add(process)
                with suppress(psutil.NoSuchProcess):
                    if is_running(process) and command_has in " ".join(process.cmdline()):
                        found.append(process)
        return found

    def workers(self):
        return self.family("spawn_main")

    def jobs(self):
        return self.family("to_process")

    def store(self):
        """The embedded one."""
        store = psutil.Process(int((self.data_dir / "store" / "store.pid").read_text()))
        self._seen.add(store)
        return store

    def client_of_each_worker(self):
        """A kept-alive connection stays with the worker that accepted it."""
        clients = {}

        def connect():
            client = self.client()
            port = (
                client.get("/readyz").extensions["network_stream"].get_extra_info("client_addr")[1]
            )
            for worker in self.workers():
                peers = {c.raddr.port for c in worker.net_connections("tcp") if c.raddr}
                if port in peers and clients.setdefault(worker.pid, client) is client:
                    break
            else:
                client.close()
            return len(clients) == self.settings["workers"]

        eventually(connect, seconds=60)
        self._clients += clients.values()
        return list(clients.values())

    def begin(self, method, path, length=0, body=b"", **headers):
        """A socket on which a request has been sent, with only so much of its body.

        With a `length` of None the body is to come in chunks.
        """
        size = {"Content-Length": length or len(body)}
        fields = {"Host": "127.0.0.1"} | headers
        fields |= {"Transfer-Encoding": "chunked"} if length is None else size
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=30)
        connection.sendall(f"{method} {path} HTTP/1.1\r\n{head}\r\n".encode() + body)
        return connection

    def temporary_files(self):
        return list(self.data_dir.glob("tmp/*"))

    def messages(self, level):
        entries = map(json.loads, self.log().splitlines())
        return [entry["message"] for entry in entries if entry["level"] == level]

    def stop(self):
        if self.process.poll() is None:
            self.family()
        return super().stop()

    def destroy(self):
        if hasattr(self, "process") and self.process.poll() is None:
            self.stop()
        for process in self._seen:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for client in self._clients:
            client.close()


def status_of(connection):
    return int(connection.recv(12, socket.MSG_WAITALL)[9:])


def metric(client, name, **labels):
    """The sum of the samples that have those labels."""
    families = text_string_to_metric_families(ok(client.get("/metrics")).decode())
    return sum(
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"propensity_{name}" and labels.items() <= sample.labels.items()
    )
