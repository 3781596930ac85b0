"""From the products in a folder to its summaries."""

from dataclasses import dataclass, field
from typing import Any

from calnoise._state import Stamp


@dataclass
class Overview:
    """What the summaries of a folder say, in brief. Files are named relative to the folder."""

    source: str = ""
    """A hash of everything that they were made from."""
    stamps: dict[str, Stamp] = field(default_factory=dict)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The headline figures of each summary."""
    duplicates: dict[str, str] = field(default_factory=dict)
    outranked: list[str] = field(default_factory=list)
    """The duplicates that yield to a product with newer settings."""
    unusable: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
