"""Find the files below a folder on a web server, from its pages of links."""

import posixpath
import re
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from calnoise.errors import InputError
from calnoise.inputs.location import Remote, shown, split_query
from calnoise.inputs.servers import Listed
from calnoise.inputs.web_pages import Answer, Page, describe, fetch_page

Names = tuple[str, ...]
"""A path below the folder that was given, a name for each level, with no escapes."""

_PAGE_NAME = re.compile(r"^index\.|\.html?$", re.IGNORECASE)
_DEEPEST = 20
_MOST_REPEATS = 3  # 2001/01/01/ may well have three pages with the one link "01/".
_MOST_PAGES = 10_000  # Of one folder.
_NO_LIST = "answers with a page that lists no files, perhaps to ask for a login; check [storage]"
_LEADS_AWAY = "redirects out of the folder, perhaps to ask for a login; check [storage]"
_ENDLESS = "seems to hold folders without end, and is not searched"


def find_on_web(remote: Remote, seconds: float, requests: Executor) -> list[Listed]:
    """Return the file at a URL, or the files in a folder or of a pattern."""
    address, query = split_query(remote.url)
    *site, path = [*address.split("/", 3), ""][:4]
    names = path.split("/")
    first_wild = next((at for at, name in enumerate(names) if re.search(r"[*\[]", name)), None)
    if first_wild is None or query:
        return _as_named(remote, seconds, requests)
    if "*" not in path:  # As on a disk, a name is a pattern only if nothing is called so.
        with suppress(InputError):
            return _as_named(remote, seconds, requests)
    top = remote._replace(url="/".join([*site, *names[:first_wild], ""]))
    pattern = tuple(unquote(name) for name in names[first_wild:] if name)
    if found := _Search(top, pattern, seconds, requests).files():
        return found
    raise InputError(shown(remote.url), "no file matches this pattern")


def _as_named(remote: Remote, seconds: float, requests: Executor) -> list[Listed]:
    address, query = split_query(remote.url)
    if not query and _has_slash(address):
        return _Search(
            remote._replace(url=address.rstrip("/") + "/"), (), seconds, requests
        ).files()
    answer = describe(remote, seconds)
    if (
        not query
        and answer.is_html
        and _has_slash(answer.url)
        and _names(answer.url) == _names(address)
    ):
        return _Search(remote._replace(url=f"{address}/"), (), seconds, requests).files()
    return [Listed(remote._replace(size=answer.size), True, answer.version)]


class _Link(NamedTuple):
    """A link that stays below the folder. ``text`` is what it adds to the folder's URL."""

    names: Names
    query: str
    text: str

    @property
    def is_folder(self) -> bool:
        return not self.names or self.text.endswith("/")

    def as_folder(self) -> "_Link":
        return self if self.is_folder else _Link(self.names, "", f"{self.text}/")


class _Folder(NamedTuple):
    """A folder that is still to be searched."""

    link: _Link
    above: tuple[object, ...] = ()
    """What each of the pages that led here lists."""
    page: Page | None = None


class _Search:
    """One search, in which no page and no file is asked for twice."""

    def __init__(self, top: Remote, pattern: Names, seconds: float, requests: Executor) -> None:
        self._top, self._pattern, self._seconds, self._requests = top, pattern, seconds, requests
        self._page = fetch_page(top, seconds)
        given, reached = top.url, urljoin(self._page.url, ".")
        # A page may redirect to its index.html or to a folder beside it; all else may be a login.
        went_up = _names(given)[: len(_names(reached))] == _names(reached)
        if _names(given) != _names(reached) and (went_up or not _has_slash(self._page.url)):
            raise InputError(shown(given), _LEADS_AWAY)
        self._homes = (reached, given)
        if _site(reached) == _site(given):  # No other site is sent the keys for this one.
            self._top = top._replace(url=urljoin(given, urlsplit(reached).path))
        self._seen: set[tuple[Names, str]] = {((), "")}

    def files(self) -> list[Listed]:
        """Return every file, and every subfolder that fails. A fault of the top one is raised."""
        found: list[Listed] = []
        waiting = [_Folder(_Link((), "", ""), page=self._page)]
        while waiting:
            folder = waiting.pop(0)
            try:
                files, folders = self._list(folder)
            except InputError as error:
                if not folder.link.names:
                    raise
                files = [Listed(self._remote(folder.link), False, problem=error.reason)]
                folders = []
            found += files
            waiting += folders
        return found

    def _list(self, folder: _Folder) -> tuple[list[Listed], list[_Folder]]:
        page = folder.page or fetch_page(self._remote(folder.link), self._seconds)
        here = self._below(page.url)
        if here is None or _is_inside(folder.link, here):
            raise InputError(page.url, _LEADS_AWAY)
        links = self._links(page, here)
        wanted = [link for link in links if _may_match(link.names, self._pattern)]
        new = [link for link in wanted if (link.names, link.query) not in self._seen]
        files, subfolders = self._sort_out(new)
        sound = {link: own for link, own in files.items() if isinstance(own, Answer)}
        if not _is_a_list(page, folder.link, links, sound):
            raise InputError(page.url, _NO_LIST)

        # A link on the server's disk may lead back up, which gives the same files at every depth.
        depth = len(folder.link.names)
        versions = {link.names[depth:]: (own.size, own.version) for link, own in sound.items()}
        listing = (sorted(link.names[depth:] for link in links), versions)
        if listing in folder.above and sound and all(own.version for own in sound.values()):
            return [], []
        if folder.above.count(listing) >= _MOST_REPEATS or len(folder.above) >= _DEEPEST:
            raise InputError(page.url, _ENDLESS)

        self._seen.update((link.names, link.query) for link in new)
        matching = [link for link in files if _matches(link.names, self._pattern)]
        above = (*folder.above, listing)
        return (
            [self._listed(link, files[link]) for link in matching],
            [_Folder(link, above, own) for link, own in subfolders.items()],
        )

    def _sort_out(
        self, links: list[_Link]
    ) -> tuple[dict[_Link, Answer | InputError], dict[_Link, Page | None]]:
        """Return what the server says of each file, and each subfolder with its page if known."""
        files: dict[_Link, Answer | InputError] = {}
        subfolders: dict[_Link, Page | None] = {link: None for link in links if link.is_folder}
        others = [link for link in links if not link.is_folder]
        for link, result in zip(others, self._requests.map(self._examine, others), strict=True):
            is_html = isinstance(result, Answer) and result.is_html
            if isinstance(result, Page):
                subfolders[link.as_folder()] = result
            elif not (is_html and link.names[-1].startswith("index.")):  # That is this page again.
                files[link] = result
        return files, subfolders

    def _links(self, first: Page, here: _Link) -> list[_Link]:
        """Return each file and subfolder on a folder's pages once, in the order of their names."""
        links: dict[tuple[Names, str], _Link] = {}
        for page in self._pages(first, here):
            for link in sorted(filter(None, map(self._below, page.links)), reverse=True):
                if link.is_folder:  # A query only sorts its page.
                    links[link.names, ""] = link._replace(query="")
                elif link.names != here.names:
                    links.setdefault((link.names, link.query), link)
        return [
            link
            for (names, query), link in sorted(links.items())
            if not (query and (names, "") in links)
        ]

    def _pages(self, first: Page, here: _Link) -> Iterator[Page]:
        pages, queries = [first], {here.query}
        while pages:
            yield (page := pages.pop())
            for link in filter(None, map(self._below, page.next_pages)):
                if link.names == here.names and link.query not in queries:
                    queries.add(link.query)
                    pages.append(fetch_page(self._remote(link), self._seconds))
            if len(queries) > _MOST_PAGES:
                raise InputError(first.url, _ENDLESS)

    def _examine(self, link: _Link) -> Answer | Page | InputError:
        """Describe a file, or return the page of a subfolder whose link has no slash."""
        try:
            answer = describe(self._remote(link), self._seconds)
        except InputError as error:
            return error
        if answer.is_html and not link.query and not _PAGE_NAME.search(link.names[-1]):
            # Most servers redirect to the slash, but some give the same page with and without.
            for form in (link.as_folder(), link):
                with suppress(InputError):
                    page = fetch_page(self._remote(form), self._seconds)
                    inner = filter(None, map(self._below, page.links))
                    if page.is_index or any(_is_inside(own, link) for own in inner):
                        return page
        return answer

    def _below(self, url: str) -> _Link | None:
        """Return a URL as a link below the top folder; None if it leads elsewhere."""
        parts = urlsplit(url)
        path = re.sub(r"(?i)(?<=/)(\.|%2e){1,2}(?=/|$)", lambda dots: unquote(dots[0]), parts.path)
        texts = [text for text in posixpath.normpath(f"/{path}").split("/") if text]
        names = tuple(unquote(text, errors="surrogateescape") for text in texts)
        if any(".." in re.split(r"[/\\]", name) for name in names):
            return None
        for home in self._homes:
            top = _names(home)
            if _site(url) == _site(home) and names[: len(top)] == top:
                inner = texts[len(top) :]
                slash = "/" if inner and path.endswith(("/", "/.", "/..")) else ""
                return _Link(names[len(top) :], parts.query, "/".join(inner) + slash)
        return None

    def _remote(self, link: _Link) -> Remote:
        return self._top._replace(
            url=self._top.url + link.text + "?" * bool(link.query) + link.query
        )

    def _listed(self, link: _Link, result: Answer | InputError) -> Listed:
        if isinstance(result, InputError):
            return Listed(self._remote(link), False, problem=result.reason)
        return Listed(self._remote(link)._replace(size=result.size), False, result.version)


def _is_a_list(page: Page, folder: _Link, links: list[_Link], sound: dict[_Link, Answer]) -> bool:
    """Tell a folder's page, which may have a login box in a corner, from a page of refusal."""
    inside = [link for link in links if _is_inside(link, folder)]
    if page.is_index or any(link in sound and not sound[link].is_html for link in inside):
        return True
    if page.mentions_login:
        return not page.asks_for_password and any(link.is_folder for link in inside)
    return any(link not in sound for link in inside) or any(
        not own.is_html for own in sound.values()
    )


def _has_slash(url: str) -> bool:
    return (urlsplit(url).path or "/").endswith("/")


def _is_inside(link: _Link, folder: _Link) -> bool:
    return len(link.names) > len(folder.names) and link.names[: len(folder.names)] == folder.names


def _names(url: str) -> Names:
    names = urlsplit(url).path.split("/")
    return tuple(unquote(name, errors="surrogateescape") for name in names if name)


def _site(url: str) -> object:
    """Pages often link to themselves by the other of http and https."""
    parts = urlsplit(url)
    port = None if parts.port in (80, 443) else parts.port
    return (parts.hostname, port) if parts.scheme in ("http", "https") else None


def _matches(names: Names, pattern: Names) -> bool:
    """Return whether a file, or a folder above it, has the pattern."""
    if not pattern or not names:
        return not pattern
    if pattern[0] == "**":
        return _matches(names, pattern[1:]) or _matches(names[1:], pattern)
    return _fits(names[0], pattern[0]) and _matches(names[1:], pattern[1:])


def _may_match(names: Names, pattern: Names) -> bool:
    """Return whether something at or below these names could have the pattern."""
    for name, wanted in zip(names, pattern, strict=False):
        if wanted == "**":
            return True
        if not _fits(name, wanted):
            return False
    return True


def _fits(name: str, wanted: str) -> bool:
    return name == wanted or fnmatchcase(name, wanted)
