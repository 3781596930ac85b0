"""Every file of some inputs, one after another, for callers that work in one process."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from calnoise.config import Config
from calnoise.errors import InputError, SettingsError
from calnoise.inputs import containers
from calnoise.inputs.finding import absolute, find
from calnoise.inputs.location import Location, container_of, is_url, locate, shown
from calnoise.inputs.source import Source, unreadable


class File(NamedTuple):
    """A file whose bytes are at hand, or a problem. It begins like `containers.Member`."""

    location: Location
    problem: str = ""
    spoils: bool = False
    named: str = ""
    """How it was written, if it was asked for by name."""


def each_file(given: list[str], config: Config) -> Iterator[File]:
    """Yield the files that the inputs lead to. A container counts as a folder."""
    as_given = {absolute(entry): entry for entry in given if not is_url(entry)}
    for item in find(given, config):
        location = item.location or locate(item.path)
        named = as_given.get(item.path, item.path) if item.named else ""
        try:
            if item.problem:
                raise InputError(item.path, item.problem)
            source = Source(location, config.max_unpacked_gib)
        except (InputError, OSError) as error:
            problem = error.reason if isinstance(error, InputError) else unreadable(error)
            yield File(location, problem, named=named)
            continue
        if containers.is_container(source):
            yield from (File(*member) for member in containers.walk(source))
        else:
            yield File(source.location, named=named)


def files_at(entry: str, config: Config) -> Iterator[File]:
    """Yield the files of one input, which may also be a member, as ``order.tar/name``."""
    if is_url(entry) or os.path.lexists(entry):
        yield from each_file([entry], config)
        return
    container, wanted, found = container_of(entry), absolute(entry), False
    for file in each_file([str(container or entry)], config):
        if file.spoils:
            raise InputError(file.location, file.problem)
        if not container and file.named and file.problem:
            raise SettingsError(f"{entry}: {file.problem}")
        if not container or f"{file.location}/".startswith(f"{wanted}/"):
            found = True
            yield file._replace(named=entry if file.location.path == wanted else "")
    if not found:
        raise SettingsError(f"{entry}: no such file")


def one_file(entry: str, config: Config) -> Location:
    """Return the only file that an input leads to."""
    files: list[File] = []
    for file in files_at(entry, config):
        if file.problem:
            raise InputError(file.location, file.problem)
        if not file.location.name.startswith("."):  # macOS adds such files to its containers.
            files.append(file)
        elif file.named:
            return file.location
        if len(files) > 1:
            raise SettingsError(
                f"{shown(entry)}: holds several files; name one, as {file.location}"
            )
    if not files:
        raise InputError(shown(entry), "holds no file")
    return files[0].location
