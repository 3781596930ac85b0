"""From files, folders, patterns, lists and URLs to input files."""

import glob
import os
import secrets
import stat
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from urllib.parse import unquote, urlsplit

from calnoise._text import decode_text
from calnoise.config import Config
from calnoise.errors import SettingsError
from calnoise.inputs import remote
from calnoise.inputs.location import Location, is_url, name_in, shown

PathsLike = str | PathLike[str] | Iterable[str | PathLike[str]]

_OWN = ".calnoise"  # Begins the names of the folder of a run's state, and of unfinished files.
_REQUESTS_AT_ONCE = 8


@dataclass(slots=True)
class Input:
    """One file, however many names it was found under."""

    path: str
    real_path: str
    named: bool
    """Whether it was asked for by name. Then it fails where it would have been skipped."""
    size: int = 0
    version: int | str = 0
    """The time of its last change, or what a server gives for that."""
    problem: str = ""
    """Why it cannot be opened."""
    aliases: tuple[str, ...] = ()
    location: Location | None = None
    """Where it is, if it is no local file."""

    @property
    def name(self) -> str:
        """The file's own name."""
        return self.location.name if self.location else Path(self.path).name


def as_list(inputs: PathsLike) -> list[str]:
    """Return one input or several as a list of strings."""
    given = [inputs] if isinstance(inputs, str | PathLike) else inputs
    return [os.fspath(item) for item in given]


def find(
    given: list[str], config: Config, pass_over: Callable[[Input], bool] = lambda _: False
) -> list[Input]:
    """Return each file once, in an order that depends only on the paths.

    ``pass_over`` is asked about every file that was found and not named.
    """
    entries = list(_entries(given))
    found = {item.real_path: item for item in _on_servers(filter(is_url, entries), config)}
    local = _expand(entry for entry in entries if not is_url(entry))
    for path, named, problem in sorted(local, key=lambda f: (not f[1], f[0])):
        real = os.path.realpath(path)
        item = Input(path, path if real == path else real, named, problem=problem)
        if not named and (Path(path).name.startswith(_OWN) or pass_over(item)):
            continue
        if (first := found.get(real)) is None:
            found[item.real_path] = _describe(item)
        elif path != first.path and path not in first.aliases:
            first.aliases += (path,)
    return sorted(found.values(), key=lambda item: item.real_path)


def _describe(item: Input) -> Input:
    if item.problem:
        return item
    try:
        status = Path(item.path).stat()
    except FileNotFoundError:
        item.problem = "is a broken link" if Path(item.path).is_symlink() else "no such file"
    except OSError as error:
        item.problem = f"cannot be read: {error.strerror}"
    else:
        item.size, item.version = status.st_size, status.st_mtime_ns
        if not stat.S_ISREG(status.st_mode):
            item.problem = "is not a regular file"
    return item


def _entries(given: list[str]) -> Iterator[str]:
    """Yield the inputs, with each list replaced by its lines."""
    for item in given:
        if not item:
            raise SettingsError("an input is an empty string; is a shell variable unset?")
        listed = item.startswith("@") and not os.path.lexists(item)
        if listed and is_url(item[1:]):
            raise SettingsError(f"{shown(item[1:])}: a list must be a local file")
        for entry in _read_list(Path(item[1:]).expanduser()) if listed else [item]:
            yield unquote(urlsplit(entry).path) if entry.startswith("file://") else entry


def _on_servers(urls: Iterable[str], config: Config) -> Iterator[Input]:
    """Yield the files at the URLs. Those that were named come last."""
    # One pool's threads wait for the other's, so the two cannot be one.
    searches, requests = (ThreadPoolExecutor(_REQUESTS_AT_ONCE) for _ in range(2))
    try:
        lists = list(searches.map(lambda url: remote.expand(url, config, requests), urls))
    finally:
        for pool in (searches, requests):
            pool.shutdown(wait=False, cancel_futures=True)
    found = sorted((file for files in lists for file in files), key=lambda file: file.named)
    # URLs of one run that differ only in their tokens are as many inputs.
    paths = [(shown(file.remote.url), shown(file.remote.url, token_selects=True)) for file in found]
    tokens = Counter(path for path, _ in set(paths))
    for file, (short, full) in zip(found, paths, strict=True):
        path = full if tokens[short] > 1 else short
        location = Location(path, name_in(file.remote.url), remote=file.remote)
        # A file without a version may have changed, so it gets one that no earlier run has seen.
        size, version = file.remote.size or 0, file.version or secrets.token_hex(8)
        if file.named or f"/{_OWN}" not in path:
            yield Input(path, path, file.named, size, version, file.problem, (), location)


def _expand(entries: Iterable[str]) -> Iterator[tuple[str, bool, str]]:
    """Yield each absolute path, whether it was named, and what is known to be wrong with it."""
    for entry in entries:
        path = absolute(entry)
        if os.path.lexists(path) or not any(sign in entry for sign in "*?["):
            yield from _walk(path) if _is_folder(path) else [(path, True, "")]
            continue
        matches = glob.glob(os.path.expanduser(entry), recursive=True)  # noqa: PTH111, PTH207
        if not matches:
            yield path, True, "no file matches this pattern"
        for match in map(absolute, matches):
            yield from _walk(match) if _is_folder(match) else [(match, False, "")]


def _read_list(path: Path) -> Iterator[str]:
    """Yield the entries. One that is not in the working folder is looked for beside the list."""
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise SettingsError(f"{path}: the list cannot be read: {error.strerror}") from None
    if "\0" in text:
        raise SettingsError(f"{path}: is not a list of paths, one a line")
    for line in text.split("\n"):
        entry = line if os.path.lexists(line) else line.strip()
        if entry and not entry.startswith("#"):
            beside = path.parent / entry
            yield str(beside) if not os.path.lexists(entry) and os.path.lexists(beside) else entry


def _walk(top: str) -> Iterator[tuple[str, bool, str]]:
    errors: list[OSError] = []
    seen = {os.path.realpath(top)}
    for parent, folders, names in os.walk(top, onerror=errors.append, followlinks=True):
        yield from ((str(Path(parent, name)), False, "") for name in names)
        candidates, folders[:] = sorted(folders), []
        for name in candidates:
            real = os.path.realpath(Path(parent, name))
            if name != _OWN and real not in seen:  # Links may lead in a circle.
                seen.add(real)
                folders.append(name)
    for error in errors:
        yield error.filename, False, f"the folder cannot be read: {error.strerror}"


def absolute(entry: str) -> str:
    """Return the path under which `find` gives a file that is named as ``entry``."""
    path = Path(entry if os.path.lexists(entry) else os.path.expanduser(entry))  # noqa: PTH111
    if ".." in path.parts[:-1]:  # After a link, ".." is not the folder that the text suggests.
        return str(Path(os.path.realpath(path.parent), path.name))
    return os.path.realpath(path) if path.name == ".." else str(path.absolute())


def _is_folder(path: str) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises where permission is denied)
