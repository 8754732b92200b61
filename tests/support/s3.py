"""A real S3-compatible server on loopback: SeaweedFS, with dummy keys and no telemetry.

The binary is TEST_WEED, or else `weed` on the PATH.

with S3Server(folder) as server:
    address = server.new_bucket()   # s3://…
    server.environment              # the AWS_ variables for any client
"""

import os
import secrets
import shutil
import signal
import subprocess
from contextlib import suppress
from datetime import timedelta

from obstore.exceptions import BaseError
from obstore.store import S3Store

from app.launch import free_port
from tests.support.servers import eventually

_PARTS = ("master", "volume", "filer", "s3")


class S3Server:
    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        ports = set()
        while len(ports) < 2 * len(_PARTS):
            ports.add(free_port())
        self._ports = {f"{part}.port{of}": ports.pop() for part in _PARTS for of in ("", ".grpc")}
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._ports['s3.port']}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        options = {
            "dir": self.folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 256,
            "master.electionTimeout": "1s",
            "volume.max": 1000,  # each bucket takes several
            "volume.minFreeSpace": 0,
            "s3.port.iceberg": 0,
            "s3.localSocket": "s3.sock",
            "filer.localSocket": "filer.sock",
            **self._ports,
        }
        binary = os.environ.get("TEST_WEED") or shutil.which("weed")
        assert binary, "put SeaweedFS's `weed` on the PATH, or name it in TEST_WEED"
        usage = subprocess.run([binary, "server", "-h"], capture_output=True, text=True)
        if "-s3.port.lance" in usage.stdout + usage.stderr:  # only later versions have it
            options["s3.port.lance"] = 0
        with (self.folder / "weed.log").open("ab") as log:
            self.process = subprocess.Popen(
                [binary, "server", "-s3", *(f"-{name}={value}" for name, value in options.items())],
                env=os.environ | self.environment,
                cwd=self.folder,
                stdout=log,
                stderr=log,
                start_new_session=True,  # a launcher may start the server as its child
            )
        try:
            eventually(lambda: self._takes_writes("ready"), seconds=120, interval=0.2)
        except BaseException:
            self.kill()
            raise
        return self

    def new_bucket(self):
        name = f"test-{secrets.token_hex(4)}"
        eventually(lambda: self._takes_writes(name), interval=0.2)
        return f"s3://{name}"

    def store(self, address):
        """A client for the bucket of an s3:// address."""
        return S3Store(
            address.removeprefix("s3://").partition("/")[0],
            endpoint=self.environment["AWS_ENDPOINT_URL"],
            region=self.environment["AWS_REGION"],
            access_key_id=self.environment["AWS_ACCESS_KEY_ID"],
            secret_access_key=self.environment["AWS_SECRET_ACCESS_KEY"],
            client_options={"allow_http": True, "timeout": timedelta(seconds=20)},
            retry_config={"max_retries": 0},
        )

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def freeze(self):
        os.killpg(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.killpg(self.process.pid, signal.SIGCONT)

    def _takes_writes(self, bucket):
        """The first upload makes the bucket."""
        assert self.process.poll() is None, (self.folder / "weed.log").read_text()
        try:
            self.store(bucket).put("probe", b"probe")
            self.store(bucket).delete("probe")
        except (BaseError, OSError):
            return False
        return True
