"""Where the bytes of one input are, and the name under which it may be shown."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from calnoise.inputs.copies import Copy
from calnoise.inputs.entries import Entry

_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
# A secret key may hold a slash, so "name:" starts a login unless a port number follows.
_LOGIN = re.compile(r"(?<=://)([^/?]*|[^/:?\[]*:(?!\d+([/?]|$))[^@]*)@")
_SIGNATURES = (
    ({"x-amz-signature"}, r"x-amz-.*"),
    ({"x-goog-signature"}, r"x-goog-.*"),
    ({"signature", "awsaccesskeyid"}, r"signature|awsaccesskeyid|expires|x-amz-security-token"),
    ({"signature", "googleaccessid"}, r"signature|googleaccessid|expires"),
    ({"signature", "key-pair-id"}, r"signature|key-pair-id|expires|policy"),  # CloudFront
    ({"sig", "sv"}, r"sig|s[eiprstv]|sip|spr|srt|sk(oid|tid|[testv])"),  # Azure
    ({"access_token"}, r"access_token"),  # RFC 6750
)
"""The fields by which each way of signing a URL is known, and all the fields that it adds."""


class Remote(NamedTuple):
    """A file on a server. The URL and the options may hold secrets."""

    url: str
    options: dict[str, Any]
    size: int | None


@dataclass(frozen=True, order=True, slots=True)
class Location:
    """One input. With only a ``path``, it is the local file of that name.

    Attributes
    ----------
    path
        As it is shown: a URL has no secrets, and a member is below its container as in a folder.
    name
        The file's own name.
    store, entry
        The local file that holds the bytes and, for a container, their place in it.
    remote
        Where to download them.
    copy
        The bytes, if this process has them in hand.
    """

    path: str
    name: str = field(compare=False)
    store: str = field(default="", compare=False)
    entry: Entry | None = field(default=None, compare=False)
    remote: Remote | None = field(default=None, compare=False, repr=False)
    copy: Copy | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.path

    def __fspath__(self) -> str:
        return self.path

    @property
    def is_plain(self) -> bool:
        """Whether ``path`` is a local file that any library can open."""
        return not (self.store or self.remote or self.copy)


def locate(path: str | PathLike[str]) -> Location:
    """Return a location as it is, and a local path as a location."""
    if isinstance(path, Location):
        return path
    return Location(os.fspath(path), (path if isinstance(path, Path) else Path(path)).name)


def is_url(text: str) -> bool:
    """Return whether an input is given as a URL."""
    return _URL.match(text) is not None


def split_query(url: str) -> tuple[str, str]:
    """Return a URL without its query, and the query. Outside HTTP, a bare ``?`` is a wildcard."""
    mark = r"[?#]" if url.lower().startswith("http") else r"\?(?=[\w.-]+=)"
    address, *query = re.split(mark, url, maxsplit=1)
    return address, "".join(query)


def has_login(url: str) -> bool:
    """Return whether a name or a password stands before the host."""
    return _LOGIN.search(url) is not None


def shown(text: str, token_selects: bool = False) -> str:
    """Return an input without the login and the query of a URL. That is also its identity.

    A hash stands for the query, since any field of it may select the file or be a secret. Only a
    known kind of signature is left out, so that a URL that is signed anew is the same input. A
    ``token`` is taken for one if a file's name or another field can select the file.
    """
    if not is_url(text):
        return text
    address, query = split_query(_LOGIN.sub("", text, count=1))
    # The order of the fields has a meaning only where a name is repeated.
    parts = sorted(filter(None, query.split("&")), key=lambda part: part.partition("=")[0] + "=")
    names = set(map(_field_name, parts))
    for marks, added in _SIGNATURES:
        if marks <= names:
            parts = [part for part in parts if not re.fullmatch(added, _field_name(part))]
    unsigned = [part for part in parts if _field_name(part) != "token"]
    if not token_selects and (unsigned or "." in name_in(address)):
        parts = unsigned
    if not parts:
        return address
    return f"{address}#{hashlib.blake2b(ascii(parts).encode(), digest_size=6).hexdigest()}"


def hides_a_token(url: str) -> bool:
    """Return whether a URL's identity leaves out a token, which may yet select the file."""
    return shown(url) != shown(url, token_selects=True)


def _field_name(part: str) -> str:
    return part.partition("=")[0].lower()


def name_in(url: str) -> str:
    """Return the name of the file at a URL."""
    name = split_query(_LOGIN.sub("", url, count=1))[0].rpartition("/")[2]
    return unquote(name).replace("/", "_") if url.lower().startswith("http") else name


def container_of(path: str) -> Path | None:
    """Return the local file that a path leads through, as that of a member does."""
    return next((parent for parent in Path(path).parents if os.path.isfile(parent)), None)  # noqa: PTH113


def may_exist(path: str) -> bool:
    """Return whether an input may still be there. No server is asked and no container opened."""
    return is_url(path) or os.path.lexists(path) or container_of(path) is not None
