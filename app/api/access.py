"""Who may do what. The gate asks before any route runs, and so before a body is read."""

import hashlib
import hmac
from enum import Enum
from functools import lru_cache
from ipaddress import ip_address
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPBearer
from starlette.types import Scope

from app.settings import Settings
from propensity.model.errors import Forbidden, Unauthorized, shown

PUBLIC_PATHS = frozenset({"/", "/healthz", "/readyz", "/docs", "/openapi.json"})
PUBLIC_PREFIX = "/static/"
FINGERPRINT_DIGITS = 8


class Role(Enum):
    SERVE = "serve"
    ANALYST = "analyst"
    ADMIN = "admin"


Roles = frozenset[Role]
ALL_ROLES: Roles = frozenset(Role)
NO_ROLES: Roles = frozenset()


class Access:
    def __init__(self, settings: Settings) -> None:
        self._allow_anonymous = settings.allow_anonymous
        self._allowed_hosts = {"localhost", *(host.lower() for host in settings.allowed_hosts)}
        # Digests are all of one length, so that comparing them does not even leak a key's length.
        self._keys = [
            (hashlib.sha256(key.get_secret_value().encode()).digest(), roles)
            for keys, roles in (
                (settings.serve_keys, frozenset({Role.SERVE})),
                (settings.analyst_keys, frozenset({Role.ANALYST})),
                (settings.admin_keys, ALL_ROLES),
            )
            for key in keys
        ]

    def roles(self, scope: Scope, path: str, headers: dict[bytes, bytes]) -> Roles:
        """The caller's roles. A path that is not public is refused to a caller who has none."""
        if path in PUBLIC_PATHS or path.startswith(PUBLIC_PREFIX):
            return NO_ROLES
        if self._keys:
            return self._roles_of(headers.get(b"authorization", b""))
        server = scope.get("server")
        if not self._allow_anonymous and server and _is_outward_address(server[0]):
            raise Forbidden(
                "anonymous_not_allowed",
                f"The service has no keys, and was reached on {server[0]}, beyond loopback. Set "
                "PROPENSITY_ADMIN_KEYS, or PROPENSITY_ALLOW_ANONYMOUS=true to let anyone in.",
            )
        if b"origin" in headers or headers.get(b"user-agent", b"").startswith(b"Mozilla/"):
            self._check_browser(scope["method"], headers)
        return ALL_ROLES

    def _roles_of(self, authorization: bytes) -> Roles:
        scheme, _, token = authorization.partition(b" ")
        if scheme.lower() != b"bearer":
            raise Unauthorized("missing_key", "Send a key, as `Authorization: Bearer <key>`.")
        digest, roles = hashlib.sha256(token.strip()).digest(), NO_ROLES
        for known, granted in self._keys:  # every key, also after a match
            if hmac.compare_digest(digest, known):
                roles |= granted
        if not roles:
            raise Unauthorized("unknown_key", "That key is not one of the service's. Check it.")
        return roles

    def _check_browser(self, method: str, headers: dict[bytes, bytes]) -> None:
        """With no keys, any page that the user opens could otherwise act in their name."""
        host = headers.get(b"host", b"").decode("latin-1").lower()
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        site = headers.get(b"sec-fetch-site", b"same-origin")
        is_foreign = site != b"same-origin" or (origin and origin.partition("://")[2] != host)
        if is_foreign and method not in ("GET", "HEAD"):
            raise Forbidden(
                "cross_site_request",
                f"A page from {shown(origin)} may not write to this service. Call it from a "
                "server, or use the console at /.",
            )
        # DNS rebinding: a site that points its own name at this machine passes as same-origin.
        name = _host_name(host)
        if name not in self._allowed_hosts and not _is_address(name):
            raise Forbidden(
                "unknown_host",
                f"The service has no keys, so a browser may not reach it as {shown(name)}. Set "
                "keys, or add the name to PROPENSITY_ALLOWED_HOSTS.",
            )


def require(role: Role, roles: Roles) -> None:
    if role not in roles:
        raise Forbidden(
            "wrong_role",
            f"This key may not do that. Use one from PROPENSITY_{role.name}_KEYS"
            + ("." if role is Role.ADMIN else " or PROPENSITY_ADMIN_KEYS."),
        )


_bearer = HTTPBearer(auto_error=False, scheme_name="key", description="Needed once any key is set.")


def needs(role: Role) -> Any:
    """A route's or router's dependency. It also marks the route in the OpenAPI document."""

    async def check(request: Request, _: Annotated[object, Depends(_bearer)]) -> None:
        require(role, request.scope["roles"])

    return Depends(check)


def fingerprint(request: Request) -> str | None:
    """Names the caller's key without giving it away. None if the service has no keys."""
    if not request.state.service.settings.has_keys:
        return None
    token = dict(request.scope["headers"])[b"authorization"].partition(b" ")[2].strip()
    return hashlib.sha256(token).hexdigest()[:FINGERPRINT_DIGITS]


def is_loopback(host: str) -> bool:
    return host == "localhost" or (_is_address(host) and not _is_outward_address(host))


@lru_cache(maxsize=64)
def _is_outward_address(host: str) -> bool:
    if not _is_address(host):
        return False  # a Unix socket
    address = ip_address(host)
    return not (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return host
