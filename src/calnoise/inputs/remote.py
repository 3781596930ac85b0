"""List and download files on servers, through fsspec.

The libraries' errors quote URLs and keys, so none of their text is passed on.
"""

import io
import math
import os
import re
import secrets
import string
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from calnoise.config import Config
from calnoise.errors import CalnoiseError, InputError, SettingsError
from calnoise.inputs.copies import Copy
from calnoise.inputs.location import Remote, has_login, shown, split_query

_Result = TypeVar("_Result")

_WAITS = (0.5, 1.0, 2.0)  # seconds before each further attempt
_SILENCE = 15.0  # seconds without a byte, after which an attempt is given up
_PIECE = 16 << 20  # One request to an object store.
_HTTP = ("http", "https")
_S3 = ("s3", "s3a")
_VERSIONS = ("ETag", "etag", "Last-Modified", "LastModified", "generation", "mtime", "modify")
_S3_KEYS = ("key", "username", "profile", "aws_access_key_id")
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE")
_TRANSIENT = (408, 429, 500, 502, 503, 504)


class Listed(NamedTuple):
    """A file that a URL leads to, or a URL that fails."""

    remote: Remote
    named: bool
    version: str = ""
    problem: str = ""


def expand(url: str, config: Config) -> list[Listed]:
    """Return the file at a URL, or the files in a folder or of a pattern."""
    protocol = _protocol(url)
    other = {"http": "https", "https": "http"}.get(protocol, "")
    options = config.storage.get(protocol, config.storage.get(other, {}))
    remote = Remote(protocol + url[len(protocol) :], options, None)
    try:
        system = _file_system(remote)
        limit = config.file_timeout
        return _retried(url, lambda: _expand(system, remote, _within(system, limit)), limit)
    except InputError as error:
        return [Listed(remote, True, problem=error.reason)]


def describe(listed: Listed, config: Config) -> Listed:
    """Ask for a file's size and version, unless the listing gave them."""
    if listed.version or listed.problem:
        return listed
    remote, system = listed.remote, _file_system(listed.remote)
    ask = partial(system.info, _address(remote.url), **_within(system, config.file_timeout))
    try:
        details = _retried(remote.url, ask, config.file_timeout)
    except InputError as error:
        return listed._replace(problem=error.reason)
    return _described(remote, listed.named, details)


def download(remote: Remote, check_size: Callable[[int], None]) -> Copy:
    """Return the bytes of a file. ``check_size`` raises if they become too many."""
    system = _file_system(remote)

    def attempt() -> Copy:
        sink = _Sink(check_size)
        if _protocol(remote.url) in _HTTP:  # One request, because not every server gives ranges.
            system.get_file(_address(remote.url), sink)
        else:
            with system.open(remote.url, "rb", cache_type="none") as file:
                while piece := file.read(_PIECE):
                    sink.write(piece)
        if remote.size not in (None, sink.copy.size):
            raise ConnectionError
        return sink.copy

    check_size(remote.size or 0)
    return _retried(remote.url, attempt)


class _Sink(io.RawIOBase):
    def __init__(self, check_size: Callable[[int], None]) -> None:
        self.copy, self._check_size = Copy(), check_size

    def write(self, piece: Any) -> int:
        self._check_size(self.copy.size + len(piece))
        self.copy.write(piece)
        return len(piece)


def _within(system: Any, seconds: float) -> dict[str, Any]:
    """Return what ends a call in time: no worker's clock runs while inputs are found."""
    return {"timeout": seconds} if system.async_impl else {}


def _expand(system: Any, remote: Remote, in_time: dict[str, Any]) -> list[Listed]:
    url, web = remote.url, _protocol(remote.url) in _HTTP
    address, query = split_query(url)
    pattern = re.search(r"[*?\[]", address.split("/", 3)[-1]) and not query
    # Otherwise fsspec passes in silence over a folder of a web server that it cannot read.
    strict = in_time | ({"on_error": "raise"} if web else {})
    if pattern:
        matches = system.glob(url, detail=True, **strict)
    elif web and (query or not address.endswith("/")):
        return [Listed(remote, True)]
    elif web:
        matches = {url: {"type": "directory"}}
    else:
        matches = {url: system.info(url, **in_time)}
        if matches[url]["type"] != "directory":
            return [_described(remote, True, matches[url])]
    if not matches:
        return [Listed(remote, True, problem="no file matches this pattern")]

    files, searched = {}, ""
    for name, details in sorted(matches.items(), key=lambda match: match[0] + "/"):
        if details["type"] != "directory":
            files[name] = details
        elif not (searched and name.startswith(searched)):
            searched = name.rstrip("/") + "/"
            files |= system.find(searched, detail=True, **strict)
    if web:  # A link with a query sorts the page of the folder, and is no file in it.
        names = [name for name in files if "?" not in name and not name.endswith("/")]
        return [Listed(remote._replace(url=name), False) for name in names]
    return [
        _described(remote._replace(url=system.unstrip_protocol(name)), False, details)
        for name, details in files.items()
        if not name.endswith("/")
    ]


def _described(remote: Remote, named: bool, details: dict[str, Any]) -> Listed:
    # A file without a version may have changed, so it gets one that no earlier run has seen.
    version = next((str(details[key]) for key in _VERSIONS if details.get(key)), "")
    return Listed(remote._replace(size=details.get("size")), named, version or secrets.token_hex(8))


def _protocol(url: str) -> str:
    return url.partition("://")[0].lower()


def _address(url: str) -> str:
    """Escape spaces and accents for HTTP. All else stays as it is, or a signature would not fit."""
    return quote(url, safe=string.punctuation) if _protocol(url) in _HTTP else url


def _file_system(remote: Remote) -> Any:
    import fsspec

    protocol = _protocol(remote.url)
    options = fsspec.config.conf.get(protocol, {}) | remote.options
    package = "aiohttp" if protocol in _HTTP else "s3fs" if protocol in _S3 else ""
    if package and not find_spec(package):
        raise SettingsError(
            f"{protocol}:// needs the packages of the extra 'remote'; install them with: "
            "python -m pip install s3fs aiohttp"
        )
    if protocol not in _HTTP and has_login(remote.url):
        raise InputError(shown(remote.url), f"give the login in [storage.{protocol}], not the URL")
    if protocol not in fsspec.available_protocols():
        raise InputError(shown(remote.url), f"fsspec knows no protocol {protocol!r}")
    try:
        if package:
            options = _http_options(options) if protocol in _HTTP else _s3_options(options)
        system = fsspec.filesystem(protocol, **{"use_listings_cache": False} | options)
    except ImportError as error:
        raise SettingsError(f"{protocol}:// needs another package: {error}") from None
    except Exception as error:
        name = type(error).__name__
        raise SettingsError(f"fsspec refuses the options in [storage.{protocol}]: {name}") from None
    if protocol in _S3:
        system.retries = 1  # Its attempts would multiply with ours.
    return system


def _http_options(options: dict[str, Any]) -> dict[str, Any]:
    from aiohttp import ClientTimeout

    silence = float(options.get("timeout", _SILENCE))
    timeout = ClientTimeout(total=None, sock_connect=silence, sock_read=silence)
    client = {"timeout": timeout, "trust_env": True} | options.get("client_kwargs", {})
    headers = {"Accept-Encoding": "identity"} | options.get("headers", {})
    others = {key: value for key, value in options.items() if key != "timeout"}
    return others | {"client_kwargs": client, "headers": headers, "encoded": True}


def _s3_options(options: dict[str, Any]) -> dict[str, Any]:
    """Without keys, ask anonymously: botocore would look for some at a metadata address."""
    given = options | options.get("client_kwargs", {})
    has_keys = any(map(given.get, _S3_KEYS)) or any(map(os.environ.get, _AWS_KEYS))
    silence = float(options.get("timeout", _SILENCE))
    own = {"connect_timeout": silence, "read_timeout": silence, "retries": {"max_attempts": 0}}
    others = {key: value for key, value in options.items() if key != "timeout"}
    return {"anon": not has_keys} | others | {"config_kwargs": own | given.get("config_kwargs", {})}


def _retried(url: str, action: Callable[[], _Result], seconds: float = math.inf) -> _Result:
    attempts, deadline = 0, time.monotonic() + seconds
    while True:
        try:
            return action()
        except CalnoiseError:
            raise
        except Exception as error:
            reason, transient = _explain(error, _protocol(url))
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
