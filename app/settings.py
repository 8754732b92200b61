"""The service's settings. Each is read from the variable PROPENSITY_<NAME>."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from platformdirs import user_data_path
from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    StringConstraints,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import GIB, MIB, Limits

ENV_PREFIX = "PROPENSITY_"
DEFAULT_PORT = 8000
# Kubernetes sets these in every pod, for each Service whose name starts as ours does.
_SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT_\d+_(TCP|UDP|SCTP)(_\w+)?)")
_LINK_SCHEMES = ("tcp://", "udp://", "sctp://")


def _split(value: object) -> object:
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(",") if part.strip())
    return value


Secrets = Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(_split)]
Words = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]
_Node = Annotated[str, StringConstraints(pattern=r"^([\w.-]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$")]
Nodes = Annotated[tuple[_Node, ...], NoDecode, BeforeValidator(_split)]
Fsync = Literal["always", "everysec"]


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, hide_input_in_errors=True, allow_inf_nan=False
    )

    host: str = "127.0.0.1"
    port: int = Field(default=DEFAULT_PORT, ge=0, le=65535)
    path_prefix: str = Field(
        default="", pattern=r"^(/[A-Za-z0-9_~-][A-Za-z0-9_.~-]*)*/?$", max_length=200
    )
    # Longer than a load balancer keeps an idle connection, or it sends on one that we are closing.
    keep_alive_seconds: int = Field(default=620, ge=1, le=86_400)
    workers: int = Field(default=1, ge=1)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    # An upload or a download holds a slot, so one that stalls must not hold it for ever.
    stall_seconds: float = Field(default=60.0, gt=0)

    redis_url: SecretStr | None = None
    cluster_nodes: Nodes = ()
    data_dir: Path = Field(default_factory=lambda: user_data_path("propensity"))
    fsync: Fsync = "always"
    deadline_ms: int = Field(default=500, ge=10)
    partitions: int | None = Field(default=None, ge=1, le=1024)
    cache_bytes: int = Field(default=256 * MIB, ge=0)

    archive: str | None = None  # a folder, or s3://bucket/prefix
    archive_interval_seconds: float = Field(default=5.0, ge=0.05)
    dask: str | None = None
    totals_bytes: int = Field(default=GIB, ge=0)

    serve_keys: Secrets = ()
    analyst_keys: Secrets = ()
    admin_keys: Secrets = ()
    allow_anonymous: bool = False
    allowed_hosts: Words = ()

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_a_service_link(cls, port: object) -> object:
        return DEFAULT_PORT if str(port).startswith(_LINK_SCHEMES) else port

    @field_validator("archive", mode="before")
    @classmethod
    def _is_a_folder_or_a_bucket(cls, archive: object) -> str | None:
        if archive is None:
            return None
        text = str(archive)
        has_scheme = re.match(r"[A-Za-z][A-Za-z0-9+.-]*:/", text)
        if has_scheme and not re.fullmatch(r"s3://[A-Za-z0-9][\w.-]*(/.*)?", text):
            raise ValueError("The archive is a folder's path, or s3://bucket/prefix")
        return text

    @property
    def archive_location(self) -> str:
        return self.archive or str(self.data_dir / "archive")

    @property
    def scratch_dir(self) -> Path:
        return self.data_dir / "tmp"

    @property
    def totals_dir(self) -> Path:
        return self.data_dir / "totals"

    @property
    def limits(self) -> Limits:
        """Without the keys, for work that leaves this machine."""
        return Limits(**self.model_dump(include=set(Limits.model_fields)))

    @property
    def has_keys(self) -> bool:
        return bool(self.serve_keys or self.analyst_keys or self.admin_keys)


def load_settings(**overrides: Any) -> Settings:
    """Read the environment, and say in one sentence what is wrong with it."""
    try:
        return Settings(**overrides)
    except ValidationError as error:
        # Keys and the URL are free text and never fail here, so no secret is quoted.
        first = error.errors()[0]
        name = ENV_PREFIX + str(first["loc"][0]).upper()
        value = str(first["input"]).rpartition("@")[2]  # should a URL be in the wrong variable
        detail = (
            f"{name} (or its flag) is {shown(value)}. {first['msg'].removeprefix('Value error, ')}."
        )
        raise InvalidInput("bad_setting", detail) from None


def unknown_variables() -> list[str]:
    """Names that look like settings and are none. A misspelt key would leave the service open."""
    known = {ENV_PREFIX + name.upper() for name in Settings.model_fields}
    return sorted(
        name
        for name, value in os.environ.items()
        if name.startswith(ENV_PREFIX)
        and name.upper() not in known
        and not (
            _SERVICE_LINK.fullmatch(name)
            or (value.startswith(_LINK_SCHEMES) and name.endswith("_PORT"))
        )
    )
