"""The service's settings. Each is read from the variable PROPENSITY_<NAME>."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from platformdirs import user_data_path
from pydantic import BeforeValidator, Field, SecretStr, StringConstraints, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import MIB, Limits

ENV_PREFIX = "PROPENSITY_"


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
    port: int = Field(default=8000, ge=0, le=65535)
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

    archive: Path | None = None
    archive_interval_seconds: float = Field(default=5.0, ge=0.05)

    serve_keys: Secrets = ()
    analyst_keys: Secrets = ()
    admin_keys: Secrets = ()
    allow_anonymous: bool = False
    allowed_hosts: Words = ()

    @property
    def archive_dir(self) -> Path:
        return self.archive or self.data_dir / "archive"

    @property
    def scratch_dir(self) -> Path:
        return self.data_dir / "tmp"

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
        detail = f"{name} (or its flag) is {shown(value)}. {first['msg']}."
        raise InvalidInput("bad_setting", detail) from None


def unknown_variables() -> list[str]:
    """Names that look like settings and are none. A misspelt key would leave the service open."""
    known = {ENV_PREFIX + name.upper() for name in Settings.model_fields}
    return sorted(v for v in os.environ if v.startswith(ENV_PREFIX) and v.upper() not in known)
