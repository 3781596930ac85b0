"""Join the burst datasets of several orbits along ``scan``."""

import re
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from calnoise.bursts import ScanFlag, check_bursts
from calnoise.errors import InputError

COUNTS = ("space_counts", "warm_counts")


class Part(NamedTuple):
    """One orbit. With ``reread``, its counts are a shape and a type only, and are read on use."""

    name: str
    bursts: xr.Dataset
    reread: Callable[[], xr.Dataset] | None = None


def without_counts(name: str, bursts: xr.Dataset, reread: Callable[[], xr.Dataset]) -> Part:
    """Return the part with the memory of its counts given back."""
    hollow = {}
    for key in COUNTS:
        counts = bursts.variables[key]
        hollow[key] = counts.copy(data=np.broadcast_to(counts.dtype.type(0), counts.shape))
    return Part(name, bursts.assign(hollow), reread)


def join(parts: Sequence[Part]) -> xr.Dataset:
    """Return the parts in order of time, with every channel that any of them has."""
    if len(parts) == 1 and parts[0].reread is None:
        return parts[0].bursts
    parts = sorted(parts, key=_middle)
    for part in parts[1:]:
        _check_alike(parts[0], part)
    channels = _all_channels(parts)
    datasets = [_with_counts(part, channels) for part in parts]
    if len(datasets) == 1:
        return datasets[0]

    datasets = [_with_doubt_flagged(dataset) for dataset in datasets]
    variables = {}
    for name in dict.fromkeys(name for dataset in datasets for name in dataset.data_vars):
        example = next(dataset.variables[name] for dataset in datasets if name in dataset)
        if "scan" in example.dims and name != "orbit_index":
            pieces = [_variable(dataset, name, example) for dataset in datasets]
            variables[name] = xr.Variable.concat(pieces, "scan")
    variables["orbit_index"] = xr.Variable("scan", _orbit_index(datasets))
    time = np.concatenate([dataset.time.values for dataset in datasets])
    coords = {"time": ("scan", time), "channel_name": ("channel", channels)}
    return check_bursts(xr.Dataset(variables, coords, _attributes(parts)))


def _with_doubt_flagged(bursts: xr.Dataset) -> xr.Dataset:
    """Pass a doubt about a file's times on to its scans, which then yield to those of others."""
    if bursts.attrs.get("time_doubted") != "true":
        return bursts
    flags = bursts.variables.get("scan_flags", xr.Variable("scan", np.zeros(bursts.sizes["scan"])))
    doubted = np.nan_to_num(flags.values).astype(np.uint8) | ScanFlag.DOUBTED_TIME.value
    return bursts.assign(scan_flags=flags.copy(data=doubted))


def _middle(part: Part) -> tuple[float, str]:
    time = part.bursts.time.values
    known = time[~np.isnat(time)].view(np.int64)
    return (float(np.median(known)) if len(known) else np.inf, part.name)


def _check_alike(first: Part, other: Part) -> None:
    def traits(bursts: xr.Dataset) -> dict[str, Any]:
        return {
            "platform": bursts.platform,
            "instrument": bursts.instrument,
            "scan period": f"{bursts.scan_period:.4g} s",
            "burst length": bursts.sizes["sample"],
            "number of thermometer readings": bursts.sizes.get("prt_reading"),
        }

    theirs = traits(first.bursts)
    for trait, own in traits(other.bursts).items():
        if own != theirs[trait] and None not in (own, theirs[trait]):
            raise InputError(
                other.name,
                f"its {trait} is {own}, but that of {first.name} is {theirs[trait]}; "
                "open them separately",
            )


def _all_channels(parts: Sequence[Part]) -> list[str]:
    lists = [part.bursts.channel.values.tolist() for part in parts]
    longest = max(lists, key=len)
    names = {name for own in lists for name in own}
    if len(names) == len(longest):
        return longest
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name))


def _with_counts(part: Part, channels: list[str]) -> xr.Dataset:
    if part.reread is None:
        return _with_channels(part.bursts, channels)
    import dask.array
    from dask.delayed import delayed

    old = part.bursts.variables[COUNTS[0]]
    dtype = np.result_type(np.float32, *(part.bursts[name].dtype for name in COUNTS))
    shape = (len(COUNTS), len(channels), *old.shape[1:])
    task = delayed(_read_counts)(part.name, part.reread, channels, _stamp(part.bursts), dtype)
    both = dask.array.from_delayed(task, shape, dtype)
    counts = {n: (old.dims, both[at], part.bursts[n].attrs) for at, n in enumerate(COUNTS)}
    return _with_channels(part.bursts.drop_vars(COUNTS), channels).assign(counts)


def _read_counts(
    name: str, reread: Callable[[], xr.Dataset], channels: list[str], stamp: str, dtype: Any
) -> np.ndarray:
    bursts = reread()
    if _stamp(bursts) != stamp:
        raise InputError(name, "has changed since it was opened")
    bursts = _with_channels(bursts, channels)
    return np.stack([bursts[key].values for key in COUNTS], dtype=dtype)


def _stamp(bursts: xr.Dataset) -> str:
    """Return what ties counts that are read later to the times that were read first."""
    return f"{bursts.variables[COUNTS[0]].shape} {zlib.crc32(bursts.time.values.tobytes())}"


def _with_channels(bursts: xr.Dataset, channels: list[str]) -> xr.Dataset:
    if bursts.channel.values.tolist() == channels:
        return bursts
    fill = {name: 0 for name, values in bursts.data_vars.items() if values.dtype.kind in "iub"}
    wider = bursts.drop_vars("channel_name").reindex(channel=channels, fill_value=fill)
    return wider.assign_coords(channel_name=("channel", channels, bursts.channel_name.attrs))


def _variable(dataset: xr.Dataset, name: Hashable, example: xr.Variable) -> xr.Variable:
    if name in dataset:
        return dataset.variables[name]
    shape = [dataset.sizes["scan"] if dim == "scan" else n for dim, n in example.sizes.items()]
    empty = np.full(shape, np.nan if example.dtype.kind == "f" else 0, example.dtype)
    return xr.Variable(example.dims, empty, example.attrs)


def _orbit_index(datasets: Sequence[xr.Dataset]) -> np.ndarray:
    """Number the orbits from 0. A burst file may itself hold several."""
    numbers, count = [], 0
    for dataset in datasets:
        own = np.zeros(dataset.sizes["scan"], np.int32)
        if "orbit_index" in dataset:
            own[:] = np.unique(dataset.orbit_index.values, return_inverse=True)[1]
        numbers.append(own + count)
        count += int(own.max()) + 1
    return np.concatenate(numbers)


def _attributes(parts: Sequence[Part]) -> dict[str, Any]:
    every = [part.bursts.attrs for part in parts]
    attrs = {key: every[0][key] for key in ("platform", "instrument", "scan_period")}
    attrs["input_name"] = f"{every[0]['input_name']} and {len(every) - 1} more"
    for key in ("input_format", "source", "reader_plugin"):
        if stated := dict.fromkeys(own[key] for own in every if key in own):
            attrs[key] = "; ".join(stated)
    attrs["faults"] = "\n".join(
        f"{own['input_name']}: {fault}" for own in every for fault in own["faults"].splitlines()
    )
    # One instrument has one set of constants, so the first file that brings any speaks for all.
    if brought := [own["instrument_constants"] for own in every if "instrument_constants" in own]:
        attrs["instrument_constants"] = brought[0]
    if any(own.get("simulated") == "true" for own in every):
        attrs["simulated"] = "true"
    return attrs
