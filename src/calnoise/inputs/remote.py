"""List and download files on servers."""

import io
import re
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import PurePosixPath
from typing import Any

from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.copies import Copy
from calnoise.inputs.location import Remote, shown, split_query
from calnoise.inputs.servers import HTTP, Listed, file_system, protocol_of, retried, web_address

_PIECE = 16 << 20  # One request to an object store.
_VERSIONS = ("ETag", "etag", "LastModified", "generation", "mtime", "modify")


def expand(url: str, config: Config, requests: Executor) -> list[Listed]:
    """Return the file at a URL, or the files in a folder or of a pattern."""
    protocol = protocol_of(url)
    other = {"http": "https", "https": "http"}.get(protocol, "")
    options = config.storage.get(protocol, config.storage.get(other, {}))
    remote = Remote(protocol + url[len(protocol) :], options, None)
    limit = config.file_timeout
    try:
        system = file_system(remote)
        if protocol in HTTP:
            from calnoise.inputs.web_folders import find_on_web

            return find_on_web(remote, limit, requests)
        # No worker's clock runs while inputs are found.
        in_time = {"timeout": limit} if system.async_impl else {}
        return retried(url, lambda: _find_in_store(system, remote, in_time), limit)
    except InputError as error:
        return [Listed(remote, True, problem=error.reason)]


def download(remote: Remote, check_size: Callable[[int], None]) -> Copy:
    """Return the bytes of a file. ``check_size`` raises if they become too many."""
    from fsspec.callbacks import Callback

    system = file_system(remote)

    def attempt() -> Copy:
        sink, declared = _Sink(check_size), Callback()
        if protocol_of(remote.url) in HTTP:  # One request, because not every server gives ranges.
            system.get_file(web_address(remote.url), sink, callback=declared)
        else:
            with system.open(remote.url, "rb", cache_type="none") as file:
                while piece := file.read(_PIECE):
                    sink.write(piece)
        # aiohttp holds a download to the length that it declares, whatever was said before.
        if declared.size is None and remote.size not in (None, sink.copy.size):
            raise ConnectionError
        return sink.copy

    check_size(remote.size or 0)
    return retried(remote.url, attempt)


class _Sink(io.RawIOBase):
    def __init__(self, check_size: Callable[[int], None]) -> None:
        self.copy, self._check_size = Copy(), check_size

    def write(self, piece: Any) -> int:
        self._check_size(self.copy.size + len(piece))
        self.copy.write(piece)
        return len(piece)


def _find_in_store(system: Any, remote: Remote, in_time: dict[str, Any]) -> list[Listed]:
    """As on a disk, a name is a pattern only if nothing is called so."""
    url = remote.url
    address, query = split_query(url)
    try:
        matches, is_pattern = {url: system.info(url, **in_time)}, False
    except (FileNotFoundError, PermissionError):
        if query or not re.search(r"[*?\[]", address.split("/", 3)[-1]):
            raise
        matches, is_pattern = system.glob(url, detail=True, **in_time), True
    if not matches:
        raise InputError(shown(url), "no file matches this pattern")
    if query.startswith("versionId=") and query != f"versionId={matches[url].get('VersionId')}":
        raise InputError(shown(url), "the server does not give the version that is asked for")

    files: dict[str, Any] = {}
    searched = ""
    for name, details in sorted(matches.items(), key=lambda match: match[0] + "/"):
        if searched and name.startswith(searched):
            continue
        folder, below = name.rstrip("/") + "/", {}
        # Some programs mark a folder with an empty object of its name.
        if details["type"] == "directory" or not (details.get("size") or query):
            searched, below = folder, system.find(folder, detail=True, **in_time)
        if details["type"] == "directory" or any(own.get("size") for own in below.values()):
            files |= below
        elif is_pattern:
            files[name] = details
        else:
            return [_described(remote, True, details)]
    folders = {str(parent) for name in files for parent in PurePosixPath(name).parents}
    return [
        _described(remote._replace(url=system.unstrip_protocol(name)), False, details)
        for name, details in files.items()
        if not name.endswith("/") and (details.get("size") or name not in folders)
    ]


def _described(remote: Remote, named: bool, details: dict[str, Any]) -> Listed:
    version = next((str(details[key]) for key in _VERSIONS if details.get(key)), "")
    return Listed(remote._replace(size=details.get("size")), named, version)
