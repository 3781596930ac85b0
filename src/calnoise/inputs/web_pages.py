"""Ask a web server what lies at an address, and read the links on a page as a browser does."""

import re
from contextlib import suppress
from html.parser import HTMLParser
from typing import Any, NamedTuple
from urllib.parse import urldefrag, urljoin, urlsplit

from calnoise._text import decode_text
from calnoise.errors import InputError
from calnoise.inputs.location import Remote, shown
from calnoise.inputs.servers import file_system, retried, web_address

_HTML = ("text/html", "application/xhtml+xml")
_LARGEST_PAGE = 1 << 26  # That of a folder with 100,000 files has about 20 MB.
_INDEX = re.compile(r"\b(index of|directory listing|parent directory)\b", re.IGNORECASE)
_LOGIN = re.compile(r"\b(log|sign)[ -]?(in|on)\b|\bpassword\b", re.IGNORECASE)


class Answer(NamedTuple):
    """What a server says of an address. ``url`` is where its redirects end."""

    url: str
    is_html: bool
    size: int | None
    version: str
    text: str = ""


def describe(remote: Remote, seconds: float) -> Answer:
    """Return the size and the version of a file, without its content."""

    async def ask(system: Any) -> Answer:
        from aiohttp import ClientResponseError

        # Some servers refuse HEAD, as all do where GET was signed, and some give it no length.
        with suppress(ClientResponseError):
            if (answer := await _request(system, "HEAD", remote.url)).size:
                return answer
        return await _request(system, "GET", remote.url)

    return _wait_for(ask, remote, seconds)


def fetch_page(remote: Remote, seconds: float) -> "Page":
    """Return the page at an address. What is not text gives an empty one."""
    answer = _wait_for(lambda system: _request(system, "GET", remote.url, True), remote, seconds)
    return Page(answer.url, answer.text)


def _wait_for(ask: Any, remote: Remote, seconds: float) -> Answer:
    from fsspec.asyn import sync

    system = file_system(remote)
    return retried(remote.url, lambda: sync(system.loop, ask, system, timeout=seconds), seconds)


async def _request(system: Any, method: str, url: str, with_text: bool = False) -> Answer:
    session, address = await system.set_session(), system.encode_url(web_address(url))
    async with session.request(method, address, **system.kwargs) as response:
        response.raise_for_status()
        content = bytearray()
        while with_text and (piece := await response.content.readany()) and b"\0" not in piece:
            content += piece
            if len(content) > _LARGEST_PAGE:
                raise InputError(shown(url), "is a page of over 64 MiB; name its files in a list")
        headers = response.headers
        is_packed = headers.get("Content-Encoding", "") not in ("", "identity")
        return Answer(
            str(response.url),
            response.content_type in _HTML,
            None if is_packed else response.content_length,
            headers.get("ETag") or headers.get("Last-Modified", ""),
            decode_text(bytes(content)),
        )


class Page(HTMLParser):
    """A page of HTML.

    Attributes
    ----------
    url
        Its address, after any redirects.
    links
        Where its links lead, without fragments.
    next_pages
        Those links that continue a long list.
    asks_for_password
        Whether it has a field for one.
    """

    def __init__(self, url: str, text: str) -> None:
        super().__init__()
        self.url = self._base = url
        self.links: list[str] = []
        self.next_pages: list[str] = []
        self.asks_for_password = False
        self._words: list[str] = []
        with suppress(AssertionError):  # The parser's answer to some broken declarations.
            self.feed(text)
            self.close()

    @property
    def mentions_login(self) -> bool:
        """Whether it has a field for a password, or speaks of one or of signing in."""
        return self.asks_for_password or bool(_LOGIN.search(" ".join(self._words)))

    @property
    def is_index(self) -> bool:
        """Whether it is surely a folder's page, even if it lists nothing."""
        if _INDEX.search(" ".join(self._words)):
            return not self.asks_for_password
        return urljoin(self.url, "..") in self.links and not self.mentions_login

    def handle_data(self, data: str) -> None:
        self._words.append(data)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in reversed(attrs)}
        if tag == "input" and given.get("type", "").lower() == "password":
            self.asks_for_password = True
        if tag not in ("a", "area", "base") or "href" not in given:
            return
        path, mark, query = re.sub(r"[\t\r\n]", "", given["href"].strip()).partition("?")
        with suppress(ValueError):  # Such a link leads nowhere in a browser either.
            link = urldefrag(urljoin(self._base, path.replace("\\", "/") + mark + query)).url
            urlsplit(link).port  # noqa: B018 (it raises unless the port is a number)
            if tag == "base":
                self._base = link
                return
            self.links.append(link)
            if "next" in given.get("rel", "").split() or re.search(r"(^|&)page=\d", query):
                self.next_pages.append(link)
