"""What a file is."""

from typing import Literal, NamedTuple


class Identity(NamedTuple):
    """A file's format, what can be done with it, and if nothing, why.

    ``kind`` is ``orbit`` (gives one product), ``granule`` (is joined with others first),
    ``product`` (calnoise wrote it), ``unusable`` (a known other format, or a broken would-be
    orbit) or ``other`` (not meant as data, such as a README). A granule's ``joiner`` is the
    module that joins it with others.
    """

    format: str
    kind: Literal["orbit", "granule", "product", "unusable", "other"]
    reason: str = ""
    joiner: str = ""
