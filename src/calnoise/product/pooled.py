"""Pool a product's blocks into one time step."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from calnoise.errors import SettingsError
from calnoise.noise import axes
from calnoise.noise.declaration import Pooled, Values
from calnoise.product.older import upgrade
from calnoise.product.record import Record, as_stored, dims_of, from_dataset, to_dataset
from calnoise.product.variables import (
    BLOCK_VARIABLES,
    COORDINATES,
    FILE_VARIABLES,
    POOLING_VARIABLES,
)

if TYPE_CHECKING:
    import xarray as xr

_BY_LABEL = {"m", "scan_m", "scene"}
"""Any part of these axes can be pooled, as can any channels and times."""


def pool(product: "xr.Dataset", weights: ArrayLike | None = None) -> "xr.Dataset":
    """Pool the time steps of a product, a summary or a timeline into one.

    Variances are averaged, weighted by their counts. Corrected values are those of the resolved
    blocks, and are missing if these cannot stand for the others. ``standard_deviation`` includes
    the spread between blocks.

    Parameters
    ----------
    product
        It may be cut to some times, channels, scenes or values of M first, and put in any order.
        It must keep its dimensions, M = 2 along scans, and the whole of its blocks' other axes.
    weights : (time,), optional
        The share of each time step that counts, from 0 to 1.

    Returns
    -------
    xarray.Dataset
        The same variables, with a ``time`` of length 1. Those that stand for a whole file are
        carried over unchanged; those of several files cannot be pooled, and are left out. A
        product of an earlier version gains the later variables, as NaN. It also carries the sums
        with which pooling it again gives what pooling all the blocks at once would.
    """
    version = getattr(product, "attrs", {}).get("product_version", 1)
    needed = [name for name, kind in BLOCK_VARIABLES.items() if kind.since <= version]
    record = from_dataset(product, ["time_bounds", "specified_nedt", *needed])
    return to_dataset(pool_record(record, weights))


def pool_record(record: Record, weights: ArrayLike | None = None) -> Record:
    """Do what `pool` does, for a record."""
    record = upgrade(record)
    given = _in_order(record)
    steps = len(given["time"])
    shares = np.ones(steps) if weights is None else np.asarray(weights, np.float64)
    if not steps:
        raise SettingsError("the product has no time step to pool")
    if shares.shape != (steps,) or not ((shares >= 0) & (shares <= 1)).all() or not shares.any():
        raise SettingsError(f"weights must be {steps} numbers from 0 to 1, and not all 0")
    values = {name: given[name] for name in COORDINATES if name in given}
    for name in FILE_VARIABLES.keys() & given.keys():
        if "time" not in dims_of(name, given[name]):
            values[name] = given[name][..., None]
        elif steps == 1:
            values[name] = given[name]
    specified = given["specified_nedt"].reshape(len(given["channel_name"]), -1)
    values["specified_nedt"] = np.fmax.reduce(specified, -1, keepdims=True)
    pooled = Pooled(BLOCK_VARIABLES, given, shares, record.attrs, _carried_sums(given))
    bounds = given["time_bounds"][shares > 0]
    values["time_bounds"] = pooled["time_bounds"] = np.array([[bounds.min(), bounds.max()]])
    values["time"] = axes.middle(values["time_bounds"])
    values |= {name: pooled[name] for name in BLOCK_VARIABLES}
    values |= _as_variables(pooled.sums)
    return Record(as_stored(values), record.attrs | {"product_kind": "pooled"})


def _carried_sums(values: Values) -> Values:
    """Return the sums that pooled steps carry, by term. Only some of them would be of no use."""
    if POOLING_VARIABLES.keys() - values.keys():
        return {}
    terms, sums = values["term_name"].tolist(), np.moveaxis(values["pooling_sums"], 2, 0)
    return {name: values[name] for name in POOLING_VARIABLES} | dict(zip(terms, sums, strict=True))


def _as_variables(sums: Values) -> Values:
    terms = sorted(sums.keys() - POOLING_VARIABLES.keys())
    return {name: sums[name] for name in sums.keys() & POOLING_VARIABLES.keys()} | {
        "term_name": np.array(terms),
        "pooling_sums": np.stack([sums[term] for term in terms], 2),
    }


def _in_order(record: Record) -> Values:
    """Return the values with the axes that the rules need whole in their usual order, or raise."""
    values, attrs = dict(record.values), record.attrs
    used = {dim for kind in BLOCK_VARIABLES.values() for dim in kind.dims}
    for name, kind in COORDINATES.items():
        if kind.dims[0] in used and not len(values.get(name, ())):
            raise SettingsError(f"the product has no labels of '{kind.dims[0]}' left to pool")
    if 2 not in values["scan_m"]:
        raise SettingsError("pool needs scan_m = 2, which weights the scans; select afterwards")
    samples = max(len(values["sample"]), attrs.get("burst_samples", 1))
    knots = max(len(values["knot"]), axes.knot_count(attrs.get("block_scans", 1)))
    whole = axes.labels(samples, knots)
    if not np.isin(values["m"], whole["m"]).all():
        raise SettingsError("pool needs every 'sample' and 'lag'; select afterwards")
    for name in whole:
        if COORDINATES[name].dims[0] not in used - _BY_LABEL:
            continue
        dim, have, want = COORDINATES[name].dims[0], values[name].tolist(), whole[name].tolist()
        if sorted(have) != sorted(want):
            every = "both views" if dim == "view" else f"every '{dim}'"
            raise SettingsError(
                f"pool needs {every}, but the product has {have}; select afterwards"
            )
        if have != want:
            order = [have.index(label) for label in want]
            for other, array in values.items():
                if dim in (dims := dims_of(other, array)):
                    values[other] = array.take(order, dims.index(dim))
    return values
