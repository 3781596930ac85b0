"""Give a product of an earlier version what later versions have added."""

from collections.abc import Collection

import numpy as np

from calnoise._version import PRODUCT_VERSION
from calnoise.noise import axes
from calnoise.product.record import Record
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES, FILE_VARIABLES

EARLIEST = "earliest_product_version"
"""The attribute of whatever is made, wholly or in part, from products of an earlier version."""

_CAUSES_IN_VERSION = {1: 5, 2: 7}


def upgrade(record: Record, names: Collection[str] | None = None) -> Record:
    """Return the record with the later variables, or those of ``names``, as missing values.

    Causes of screening that were added later count no scans.
    """
    version, values = record.attrs.get("product_version", PRODUCT_VERSION), dict(record.values)
    for name, kind in COORDINATES.items():
        if kind.since > version:
            values.setdefault(name, np.array(kind.labels, kind.dtype))
    if version < PRODUCT_VERSION and "cause_name" in values:
        known, every = values["cause_name"].tolist(), COORDINATES["cause_name"].labels
        added = every[_CAUSES_IN_VERSION.get(version, 0) :]
        later = [cause for cause in added if cause not in known]
        values["cause_name"] = np.array(known + later)
        if "screened_count" in values:
            padding = (0, 0), (0, 0), (0, len(later)), (0, 0)
            values["screened_count"] = np.pad(values["screened_count"], padding)
    sizes = axes.sizes(values)
    by_file = ("time",) if record.attrs.get("product_kind") != "orbit" else ()
    for table, gained in ((BLOCK_VARIABLES, ()), (FILE_VARIABLES, by_file)):
        for name, kind in table.items():
            wanted = name not in values and (names is None or name in names)
            if kind.since > version and wanted and sizes.keys() >= set(kind.dims):
                shape = [sizes[dim] for dim in kind.dims + gained]
                values[name] = np.full(shape, kind.missing, kind.dtype)
    earlier = {EARLIEST: np.int32(version)} if version < PRODUCT_VERSION else {}
    return Record(values, earlier | record.attrs | {"product_version": np.int32(PRODUCT_VERSION)})
