"""A product as plain arrays.

`Record` and `stack_records` do what `xarray.Dataset` and `xarray.concat` can. They stay because
they are released, and because xarray is far slower at making small datasets and at joining a
summary's rows, which a run does for every orbit.
"""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from calnoise.errors import SettingsError
from calnoise.noise import axes
from calnoise.noise.flags import Quality
from calnoise.product.variables import (
    COORDINATES,
    FILE_VARIABLES,
    POOLING_VARIABLES,
    VARIABLES,
    Variable,
)

if TYPE_CHECKING:
    import xarray as xr

_LABELS = ChainMap({"term_name": POOLING_VARIABLES["term_name"]}, COORDINATES)
LABELLED = tuple(name.removesuffix("_name") for name in _LABELS if name.endswith("_name"))
"""Dimensions whose labels are an index in memory, and ``<dimension>_name`` in a file."""

Labelled = dict[str, tuple[tuple[str, ...], Any, dict[str, Any]]]
"""Each variable's dimensions, values and attributes."""


@dataclass
class Record:
    """A product's arrays by name, and its global attributes. `dims_of` names their axes."""

    values: dict[str, Any]
    attrs: dict[str, Any]


def dims_of(name: str, values: Any) -> tuple[str, ...]:
    """Return a variable's dimensions; one that stands for a file may have gained ``time``."""
    dims = VARIABLES[name].dims
    return (*dims, "time") if values.ndim > len(dims) else dims


@np.errstate(over="ignore")
def as_stored(values: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays in the table's order and types. What is not finite becomes NaN."""
    table = {name: kind for part in reversed(VARIABLES.maps) for name, kind in part.items()}
    if undeclared := values.keys() - table.keys():
        raise KeyError(f"{sorted(undeclared)} are not declared as variables of a product")
    return {name: _cast(values[name], kind) for name, kind in table.items() if name in values}


def _cast(values: Any, kind: Variable) -> np.ndarray:
    if kind.dtype == "i4" and np.max(values, initial=0) > np.iinfo(np.int32).max:
        return np.asarray(values, np.int64)  # The scans of a whole mission at full resolution.
    if not kind.dtype.startswith("f"):
        return np.asarray(values, kind.dtype)
    cast = np.array(values, kind.dtype)
    cast[np.isinf(cast)] = np.nan
    return cast


def label(record: Record) -> Labelled:
    """Return the record's variables with their dimensions and attributes."""
    return {
        name: (
            dims_of(name, values),
            values,
            {} if name == "time_bounds" else VARIABLES[name].attributes(),
        )
        for name, values in record.values.items()
    }


def to_dataset(record: Record) -> "xr.Dataset":
    """Return the record as a dataset that is indexed by the names of channels and views."""
    return build_dataset(label(record), record.attrs)


def build_dataset(variables: Labelled, attrs: dict[str, Any]) -> "xr.Dataset":
    """Return the variables as a dataset, with an index for each dimension that has labels."""
    import xarray as xr

    every = {
        name: xr.Variable(dims, values, own, fastpath=True)
        for name, (dims, values, own) in variables.items()
    }
    coords = {name: every.pop(name) for name in _LABELS if name in every}
    for dim in LABELLED:
        if f"{dim}_name" in coords:
            coords[dim] = coords[f"{dim}_name"]
    return xr.Dataset(every, coords, attrs)


def from_dataset(product: "xr.Dataset", needed: Sequence[str] = ()) -> Record:
    """Return the variables of the table that a dataset holds, in memory.

    Those that are ``needed`` must be there with all their dimensions.
    """
    if not hasattr(product, "data_vars"):
        raise SettingsError(f"a product is the dataset from open_product, not {product!r:.80}")
    for name in needed:
        if name not in product.variables:
            raise SettingsError(f"this is not a whole noise product: it has no variable '{name}'")
        if lost := set(VARIABLES[name].dims) - set(product.variables[name].dims):
            raise SettingsError(
                f"the product has lost its dimension '{lost.pop()}'; select with a list"
            )
    product = product.compute()
    by_file = product.attrs.get("product_kind") != "orbit"
    values = {}
    for name, kind in VARIABLES.items():
        variable = product.variables.get(name)
        if variable is not None and set(variable.dims) >= set(kind.dims):
            dims = kind.dims
            if by_file and name in FILE_VARIABLES and "time" in variable.dims:
                dims += ("time",)
            array = variable.transpose(*dims, ...).values
            if further := tuple(range(len(dims), array.ndim)):  # ``Dataset.where`` adds them.
                array = (np.fmax if array.dtype.kind == "f" else np.maximum).reduce(array, further)
            values[name] = unmasked(name, array)
    return Record(values, dict(product.attrs))


def unmasked(name: str, values: np.ndarray) -> np.ndarray:
    """Undo what masking and packing do to a type. A masked flag says that there is no value."""
    if values.dtype.kind != "f":
        return values
    if VARIABLES[name].dtype.startswith("i"):
        masked = Quality.TOO_FEW_SCANS if name == "quality_flag" else VARIABLES[name].missing
        values = np.rint(np.nan_to_num(values, nan=masked))
    return values.astype(VARIABLES[name].dtype, copy=False)


def stack_records(records: Sequence[Record]) -> Record:
    """Join records along time, with every channel that any has, and the first one's attributes.

    Only variables that have a time axis in all of them are kept.
    """
    records = _with_the_same_sums(records)
    lists = [record.values["channel_name"].tolist() for record in records]
    channels = list(max(lists, key=len))
    for own in map(list, dict.fromkeys(map(tuple, lists))):
        for place, channel in enumerate(own):
            if channel not in channels:
                channels.insert(channels.index(own[place - 1]) + 1 if place else 0, channel)
    values = {}
    for name in records[0].values:
        arrays: list[Any] = [record.values.get(name) for record in records]
        if any(array is None for array in arrays):
            continue
        if name in ("channel_name", "other_channel_name"):
            values[name] = np.array(channels)
        elif name in _LABELS and "time" not in _LABELS[name].dims:
            values[name] = max(arrays, key=np.size)
        elif all("time" in dims_of(name, array) for array in arrays):
            values[name] = _stack(name, arrays, lists, channels)
    return Record(values, dict(records[0].attrs))


def _with_the_same_sums(records: Sequence[Record]) -> Sequence[Record]:
    """Give records that can be pooled all sums that any carries, NaN where they lack them."""
    lists = [np.asarray(record.values.get("term_name", [])).tolist() for record in records]
    alike = all(terms == lists[0] for terms in lists)
    if alike or not all("structure_function" in record.values for record in records):
        return records
    terms = sorted(set().union(*lists))
    result = []
    for record, known in zip(records, lists, strict=True):
        given = record.values
        sizes = {"scene": 0} | axes.sizes(given) | {"term": len(terms)}
        values = {
            name: np.full([sizes[dim] for dim in kind.dims], np.nan, kind.dtype)
            for name, kind in POOLING_VARIABLES.items()
            if name != "term_name"
        }
        if known:
            values["pooling_sums"][:, :, np.searchsorted(terms, known)] = given["pooling_sums"]
        aligned = {"term_name": np.array(terms), "pooling_sums": values["pooling_sums"]}
        result.append(Record(values | given | aligned, record.attrs))
    return result


def _stack(name: str, arrays: list[Any], lists: list[list[str]], channels: list[str]) -> np.ndarray:
    dims = dims_of(name, arrays[0])
    axis = dims.index("time")
    shapes = np.array([array.shape for array in arrays])
    by_channel = [dim in ("channel", "other_channel") for dim in dims]
    alike = not np.delete(shapes - shapes[0], axis, 1).any()
    if alike and (not any(by_channel) or all(own == channels for own in lists)):
        return np.concatenate(arrays, axis)
    shape = np.where(by_channel, len(channels), shapes.max(0))
    shape[axis] = shapes[:, axis].sum()
    dtype = arrays[0].dtype
    stacked = np.full(shape, VARIABLES[name].missing, dtype)
    start = 0
    for array, own in zip(arrays, lists, strict=True):
        places = [channels.index(channel) for channel in own]
        index = [
            np.array(places) if labelled else np.arange(size)
            for labelled, size in zip(by_channel, array.shape, strict=True)
        ]
        index[axis] += start
        stacked[np.ix_(*index)] = array
        start += array.shape[axis]
    return stacked
