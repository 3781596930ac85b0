"""Reach a server through fsspec, try again, and say why it failed.

The libraries' errors quote URLs and keys, so none of their text is passed on.
"""

import math
import os
import re
import string
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, urlsplit

from calnoise.errors import CalnoiseError, InputError, SettingsError
from calnoise.inputs.location import Remote, has_login, shown

_Result = TypeVar("_Result")

HTTP = ("http", "https")
S3 = ("s3", "s3a")
_WAITS = (0.5, 1.0, 2.0)  # seconds before each further attempt
_SILENCE = 15.0  # seconds without a byte, after which an attempt is given up
_S3_KEYS = ("key", "username", "profile", "aws_access_key_id")
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE")
_TRANSIENT = (408, 429, 500, 502, 503, 504)


class Listed(NamedTuple):
    """A file that a URL leads to, or a URL that fails."""

    remote: Remote
    named: bool
    version: str = ""
    """Empty if the server states none."""
    problem: str = ""


def protocol_of(url: str) -> str:
    """Return what stands before ``://``, in lower case."""
    return url.partition("://")[0].lower()


def web_address(url: str) -> str:
    """Escape spaces and accents for HTTP. All else stays as it is, or a signature would not fit."""
    return quote(url, safe=string.punctuation) if protocol_of(url) in HTTP else url


def file_system(remote: Remote) -> Any:
    """Return fsspec's file system for a URL. Equal options give the same one."""
    import fsspec

    protocol = protocol_of(remote.url)
    options = fsspec.config.conf.get(protocol, {}) | remote.options
    package = "aiohttp" if protocol in HTTP else "s3fs" if protocol in S3 else ""
    if package and not find_spec(package):
        raise SettingsError(
            f"{protocol}:// needs the packages of the extra 'remote'; install them with: "
            "python -m pip install s3fs aiohttp"
        )
    if protocol not in HTTP and has_login(remote.url):
        raise InputError(shown(remote.url), f"give the login in [storage.{protocol}], not the URL")
    if protocol not in fsspec.available_protocols():
        raise InputError(shown(remote.url), f"fsspec knows no protocol {protocol!r}")
    try:
        if package:
            options = (_http_options if protocol in HTTP else _s3_options)(options, remote.url)
        system = fsspec.filesystem(protocol, **{"use_listings_cache": False} | options)
    except ImportError as error:
        raise SettingsError(f"{protocol}:// needs another package: {error}") from None
    except Exception as error:
        name = type(error).__name__
        raise SettingsError(f"fsspec refuses the options in [storage.{protocol}]: {name}") from None
    if protocol in S3:
        system.retries = 1  # Its attempts would multiply with ours.
    return system


def _http_options(options: dict[str, Any], url: str) -> dict[str, Any]:
    from aiohttp import ClientTimeout

    silence = float(options.get("timeout", _SILENCE))
    timeout = ClientTimeout(total=None, sock_connect=silence, sock_read=silence)
    client = {"timeout": timeout, "trust_env": True} | options.get("client_kwargs", {})
    given = client.pop("headers", {}) | options.get("headers", {})
    headers = {"Accept-Encoding": "identity"} | given
    others = {key: value for key, value in options.items() if key != "timeout"}
    # aiohttp refuses two ways to log in. The URL's comes first, then the settings', then .netrc.
    if token := next((key for key in headers if key.lower() == "authorization"), None):
        if has_login(url):
            del headers[token]
        elif client["trust_env"]:  # That turns on .netrc and the proxy together.
            client["trust_env"] = False
            others.setdefault("proxy", _proxy_for(url))
    return others | {"client_kwargs": client, "headers": headers, "encoded": True}


def _proxy_for(url: str) -> str | None:
    from urllib.request import getproxies, proxy_bypass

    parts = urlsplit(url)
    return None if proxy_bypass(parts.netloc) else getproxies().get(parts.scheme)


def _s3_options(options: dict[str, Any], url: str) -> dict[str, Any]:
    """Without keys, ask anonymously: botocore would look for some at a metadata address."""
    given = options | options.get("client_kwargs", {})
    has_keys = any(map(given.get, _S3_KEYS)) or any(map(os.environ.get, _AWS_KEYS))
    silence = float(options.get("timeout", _SILENCE))
    own = {"connect_timeout": silence, "read_timeout": silence, "retries": {"max_attempts": 0}}
    others = {key: value for key, value in options.items() if key != "timeout"}
    if "?versionId=" in url:  # Otherwise s3fs gives the newest version, and says nothing.
        others["version_aware"] = True
    return {"anon": not has_keys} | others | {"config_kwargs": own | given.get("config_kwargs", {})}


def retried(url: str, action: Callable[[], _Result], seconds: float = math.inf) -> _Result:
    """Return the result of a request, or raise `InputError` once another attempt is no use."""
    attempts, deadline = 0, time.monotonic() + seconds
    while True:
        try:
            return action()
        except CalnoiseError:
            raise
        except Exception as error:
            reason, transient = _explain(error, protocol_of(url))
        attempts += 1
        if transient and time.monotonic() >= deadline:
            raise InputError(
                shown(url), f"timed out after {seconds:g} s (--file-timeout): {reason}"
            )
        if not transient or attempts > len(_WAITS):
            raise InputError(shown(url), reason + f" (tried {attempts} times)" * (attempts > 1))
        time.sleep(_WAITS[attempts - 1])


def _explain(error: BaseException, protocol: str) -> tuple[str, bool]:
    """Return the cause of a failure, and whether another attempt may succeed."""
    chain = list(_causes(error))
    kinds = " ".join(kind.__name__ for cause in chain for kind in type(cause).__mro__)
    status = next(filter(None, map(_status, chain)), None)
    if status in (401, 403) or (status is None and isinstance(error, PermissionError)):
        advice = f"check the keys in [storage.{protocol}], or whether a signed URL has expired"
        return f"the server refuses access (HTTP {status or 403}); {advice}", False
    if status not in (None, 404):
        return f"the server answers HTTP {status}", status in _TRANSIENT
    if "Timeout" in kinds:
        return "the server does not answer, or has stopped sending", True
    if re.search("SSL|Certificate", kinds):
        return "no secure connection can be made; is the server's certificate valid?", False
    if re.search("ConnectorError|EndpointConnection|ConnectionRefused", kinds):
        return "the server cannot be reached", True
    if re.search("Connection|Payload|IncompleteRead|ResponseStreaming|HTTPClientError", kinds):
        return "the connection was lost before the whole file had come", True
    if status == 404 or isinstance(chain[-1], FileNotFoundError):
        return "no such file on the server (HTTP 404)", False
    return f"cannot be read ({type(chain[-1]).__name__}); check [storage.{protocol}]", False


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__  # s3fs fails in its handling of a timeout.


def _status(error: BaseException) -> int | None:
    """Return the HTTP status in an error of aiohttp or of botocore."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status", None)
