"""Text as editors, spreadsheets and file systems hand it over."""

import codecs

# UTF-32 LE comes before UTF-16 LE, whose mark is a prefix of it.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(raw: bytes) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or Windows-1252, with ``\\n`` line ends."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def storable(text: str) -> str:
    """Replace the bytes of a file name that are not UTF-8; NetCDF and plots cannot hold them."""
    return text.encode(errors="replace").decode()


def printable(text: str) -> str:
    """Escape what would break a line of a log, or is not text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def spreadsheet_cell(text: str) -> str:
    """Return text on one line, and so that no spreadsheet takes it for a formula."""
    cell = printable(text)
    return "'" * cell.lstrip().startswith(tuple("=+-@")) + cell
