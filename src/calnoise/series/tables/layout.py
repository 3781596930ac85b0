"""Find the separator, the header and the rows of a text table."""

import csv
import re
import shlex
from collections import Counter
from dataclasses import dataclass

from calnoise.series.tables.cells import CLOCK, DATE, GAPS, Kind, TableError, kind_of, shown

_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|!)+\s*")
_COMMA_NUMBER = re.compile(rf"[-+\u2212]?[\d.]*\d,\d+(?:[eE][-+]?\d+)?|\S*{CLOCK}\S{{0,6}}")
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|mean|average|std|stdev|min|max)\b", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|\S{0,3}|\S*[/^%]\S*|units?|seconds|counts|ppbv|ppmv")
_STAMP = re.compile(rf"{DATE} {CLOCK}\S*|.*{CLOCK} (?:[AP]M|UTC|GMT|[-+]\d\d:\d\d)", re.I)
_SAMPLE = 200


@dataclass(frozen=True)
class Table:
    """Stripped cells by column, with the file's line number for each row.

    ``names`` is empty without a header. ``aliases`` are all rows above the data that could be one.
    ``decimal`` is the mark that the layout makes likely, if any.
    """

    names: list[str]
    aliases: list[list[str]]
    columns: list[tuple[str, ...]]
    kinds: list[Kind]
    lines: list[int]
    decimal: str | None
    notes: list[str]


def split_table(text: str, decimal: str | None) -> Table:
    """Split ``text`` into a table. ``decimal`` is the user's decimal mark, or None."""
    lines = text.replace("\ufeff", "").rstrip("\x1a\0").split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    _join_quoted_lines(lines)
    content = [at for at, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
    numeric = [at for at in content if re.search(r"\d", lines[at])]
    if not numeric:
        raise TableError("holds no numbers" if content else "is empty")
    later = numeric[len(numeric) // 3 :]
    sample = [lines[at] for at in later[:: len(later) // _SAMPLE + 1]]
    separator = declared[1] if declared else _separator(sample, lines[: later[0] + 1], decimal)

    sampled = [_split(line, separator) for line in sample]
    width = Counter(map(len, sampled)).most_common(1)[0][0]
    if separator != " ":  # Some programs leave out the empty cells at the end of a row.
        width = max(len(_trimmed(row)) for row in sampled if len(row) >= width or width == 1)
        width = _agreed_width(sampled, width)
    kinds = [_column_kind([row[k] for row in sampled if k < len(row)]) for k in range(width)]
    typed = [k for k, kind in enumerate(kinds) if kind in (Kind.NUMBER, Kind.TIME)]
    if not typed:
        raise TableError(f"has no column of numbers; line {later[0] + 1} is {shown(sample[0])}")

    rows = {at: _split(lines[at], separator) for at in content}
    start = _first_row(rows, content, kinds, typed)
    aliases = _header_rows(lines, start, separator, width)
    names = _names(aliases)
    notes: list[str] = []
    body = [at for at in content if at >= start]
    while body and (_is_footer(rows[body[-1]], typed) or not any(rows[body[-1]])):
        if any(rows[last := body.pop()]):
            notes.append(f"line {last + 1}, {shown(lines[last].strip())}, is left out as a footer")
    if repeats := {at for at in body if rows[at] in aliases}:
        notes.append(f"line {min(repeats) + 1} repeats the header and is left out")
    if not body:
        raise TableError("has no rows of numbers")
    if width == 1:
        body = _with_blank_lines(lines, body)
        if blank := [at for at in body if at not in rows]:
            notes.append(f"blank lines, the first being line {blank[0] + 1}, count as empty cells")
    body = [at for at in body if at not in repeats]

    width = max(width, len(names))
    cells = [_fitted(rows.get(at, [""]), width, separator, at + 1) for at in body]
    columns = list(zip(*cells, strict=True))
    kinds += [_column_kind(list(column)) for column in columns[len(kinds) :]]
    sampled_cells = [cell for row in sampled for cell in row]
    likely = decimal or _likely_decimal(separator, sampled_cells, notes)
    return Table(names, aliases, columns, kinds, [at + 1 for at in body], likely, notes)


def _join_quoted_lines(lines: list[str]) -> None:
    """Move the rest of a quoted cell that holds line breaks up to its first line."""
    for at, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'[,;\t]"[^"]*$', line) and not _COMMENT.match(line):
            end = next((k for k in range(at + 1, len(lines)) if '"' in lines[k]), None)
            if end is None or not re.match(r'(?:[^"]|"")*"(?:[,;\t]|$)', lines[end]):
                raise TableError(f"line {at + 1} opens a quotation that is not closed")
            lines[at : end + 1] = [" ".join(lines[at : end + 1]), *[""] * (end - at)]


def _separator(sample: list[str], top: list[str], decimal: str | None) -> str:
    """Tab, semicolon, bar or comma; a blank stands for any white space."""
    bare = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in bare) > len(bare):
            # A tab beside another separator only pads it.
            padded = mark == "\t" and all(re.search(r"[,;]\t", line) for line in bare)
            if not padded:
                return mark
    with_comma = [line for line in bare if "," in line]
    tokens = [token for line in with_comma for token in line.split() if "," in token]
    numbers = [token for token in tokens if ":" not in token]
    mostly = 2 * len(with_comma) > len(bare)
    if not (numbers and all(_COMMA_NUMBER.fullmatch(token) for token in tokens)):
        return "," if mostly else " "
    if decimal or not mostly:
        return "," if decimal == "." and mostly else " "

    # Lines such as "12,5" are one number or two.
    texts = [line for line in top if re.search(r"[^\W\d_eE]|^\W*[eE]", line) and line not in sample]
    header = next((line for line in reversed(texts) if not re.match(r"\s*[-+]?\d", line)), "")
    counts = {line.count(",") for line in bare}
    padded = any(re.search(r",(?:0\d|\d+[eE])|^-0,", token) for token in numbers)
    one_name = bool(header) and not _COMMENT.match(header)
    has_blanks = all(len(line.split()) > 1 for line in bare)
    if counts == {header.count(",")}:
        if not (padded and ", " in header):
            return ","
    elif padded or counts != {1} or ((one_name or has_blanks) and not _counts_up(numbers)):
        return " "
    raise TableError(
        f"{shown(numbers[0])} could be one number with a decimal comma, or two columns; "
        "give --decimal comma or --decimal point"
    )


def _counts_up(tokens: list[str]) -> bool:
    firsts = [int(re.sub(r"\D", "", token.partition(",")[0])) for token in tokens]
    return len(firsts) > 1 and firsts == sorted(set(firsts))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_on_blanks(line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise TableError(f"{shown(line)} cannot be split into cells: {error}") from error
    return [cell.strip() for cell in cells]


def _split_on_blanks(line: str) -> list[str]:
    """Split, but keep a date with its time and a name with its unit. No-break spaces bind."""
    if '"' in line:
        words = shlex.shlex(line, posix=True)
        words.whitespace_split, words.quotes, words.escape, words.commenters = True, '"', "", ""
        try:
            return [word.strip() for word in words]
        except ValueError:  # A lone quotation mark is text.
            pass
    cells: list[str] = []
    for word in re.split(r"[ \t]+", line.strip()):
        if cells and (word[0] in "([" or (":" in line and _STAMP.fullmatch(f"{cells[-1]} {word}"))):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end > 1 and not row[end - 1]:
        end -= 1
    return row[:end]


def _agreed_width(sampled: list[list[str]], widest: int) -> int:
    """The number of columns. One row that is longer than all others is a fault, not a column."""
    lengths = sorted(map(len, sampled))
    return min(widest, lengths[-2]) if len(lengths) > 3 else widest


def _column_kind(cells: list[str]) -> Kind:
    found = Counter(map(kind_of, cells))
    del found[Kind.GAP]
    if 5 * found[Kind.NUMBER] >= found[Kind.TEXT]:  # Numbers with faults, to be named later.
        del found[Kind.TEXT]
    return found.most_common(1)[0][0] if found else Kind.GAP


def _first_row(
    rows: dict[int, list[str]], content: list[int], kinds: list[Kind], typed: list[int]
) -> int:
    """The line where the data start: below titles, settings and the header."""

    def leads(row: list[str]) -> bool:
        return typed[0] < len(row) and kind_of(row[typed[0]]) is kinds[typed[0]]

    def is_text(row: list[str]) -> bool:
        found = {kind_of(row[k]) for k in typed if k < len(row)}
        return Kind.TEXT in found and not found & {Kind.NUMBER, Kind.TIME}

    def is_whole(row: list[str]) -> bool:
        found = [kind_of(row[k]) if k < len(row) else None for k in typed]
        return found == [kinds[k] for k in typed]

    whole = next((n for n, at in enumerate(content) if is_whole(rows[at])), len(content))
    first = whole
    # Rows with gaps or faults above the first whole one are data, back to the header.
    for n in range(whole - 1, -1, -1):
        row = rows[content[n]]
        found = {kind_of(row[k]) for k in typed if k < len(row)}
        above = rows[content[n - 1]] if n else []
        under_header = len(above) == len(row) and all(above) and is_text(above)
        if is_text(row) or not (leads(row) or under_header or found <= {Kind.GAP, Kind.NUMBER}):
            break
        if any(row):
            first = n
    if first == len(content):
        raise TableError("has no rows of numbers")
    return content[first]


def _header_rows(lines: list[str], start: int, separator: str, width: int) -> list[list[str]]:
    """The rows above the data that have a cell for each column. A comment may be the header."""
    above = [line for line in lines[:start] if re.search(r"[^\s,;|=+\"#-]", line)]
    if above and _COMMENT.match(above[-1]) and all(map(_COMMENT.match, above)):
        above = above[-1:]
    plain = [line for line in above if not _COMMENT.match(line) or re.match(r"#[,;\t]", line)]
    found: list[list[str]] = []
    for line in reversed(plain or [_COMMENT.sub("", line, count=1) for line in above]):
        row = _split(line, separator)
        if separator == " " and len(row) != width:
            row = [line.strip()] if width == 1 else re.split(r"\s\s+|\t", line.strip())
        if separator != " ":
            row = _trimmed(row) + [""] * (min(len(row), width) - len(_trimmed(row)))
        if len(row) < width and not found and plain and separator != " " and len(row) > 1:
            raise TableError(
                f"the header {shown(line.strip())} has {len(row)} names, but rows have {width} "
                "cells; name every column, and do not use the separator as the decimal mark"
            )
        if len(row) < width or (len(row) > width and (separator == " " or found)):
            break
        found.insert(0, row)
    return found


def _names(aliases: list[list[str]]) -> list[str]:
    """The last header row; or the one before, where the last holds its units."""
    if len(aliases) > 1 and len(aliases[-1]) > 1 and all(aliases[-2]):
        names, units = aliases[-2:]
        if len(names) == len(units) and all(map(_UNIT.fullmatch, units)):
            bare = [unit.strip("()[]") for unit in units]
            pairs = zip(names, bare, strict=True)
            return [name if unit in GAPS else f"{name} ({unit})" for name, unit in pairs]
    return aliases[-1] if aliases else []


def _is_footer(row: list[str], typed: list[int]) -> bool:
    if _TOTAL.match(row[0]):
        return True
    found = [kind_of(row[k]) for k in typed if k < len(row)]
    return found[0] is Kind.TEXT if found else any(row)


def _with_blank_lines(lines: list[str], body: list[int]) -> list[int]:
    """In a single column a blank line is an empty cell, unless the file is double-spaced."""
    blank = {at for at in range(body[0], body[-1]) if not lines[at].strip()}
    if len(body) > 1 and all(at + 1 in blank for at in body[:-1]):
        blank = {at for at in blank if (at - body[0]) % 2 == 0}
    return sorted(blank.union(body))


def _fitted(row: list[str], width: int, separator: str, line: int) -> list[str]:
    if len(row) == width:
        return row
    if any(row[width:]) or separator == " ":
        raise TableError(f"line {line} has {len(row)} cells where the other rows have {width}")
    return (row + [""] * width)[:width]


def _likely_decimal(separator: str, cells: list[str], notes: list[str]) -> str | None:
    """The mark that other cells of the table prove, or else the one usual with its separator."""
    numbers = [cell for cell in cells if kind_of(cell) is Kind.NUMBER]
    groupable = re.compile(r"[-+]?[1-9]\d{0,2}(?:[.,]\d{3})+")
    proved = {
        marks[-1]
        for cell in numbers
        if (marks := re.findall("[.,]", cell)) and not groupable.fullmatch(cell)
    }
    if len(proved) == 1:
        return proved.pop()
    marked = [cell for cell in numbers if "," in cell] or [cell for cell in numbers if "." in cell]
    mark = "," if marked and "," in marked[0] else "."
    if separator == ";" and marked and not proved:
        notes.append(
            f"the mark in {shown(marked[0])} is taken as decimal; --decimal overrides that"
        )
        return mark
    return "." if mark == "." else None
