"""Make a noise product from a burst dataset.

`characterise` is the public function, and the workers of a run call `analyse`. The statistics are
computed in `calnoise.noise`. This module prepares their input, adds the coordinates and global
attributes, and checks that every declared variable is there.

A *timeline* places the scans of one orbit on a regular time grid and divides it into blocks. A
`Record` is a product as plain arrays. A product is *lazy* if its variables are dask arrays.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from calnoise._memory import keep_freed_memory
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.bursts import check_bursts
from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import SettingsError
from calnoise.instruments import Instrument, instrument_of
from calnoise.instruments.specifications import specified_limits
from calnoise.noise import axes
from calnoise.noise.analysis import INPUTS, run_analysis
from calnoise.noise.blocks import join_blocks
from calnoise.noise.catalogue import without_interim
from calnoise.noise.declaration import Values
from calnoise.noise.prepare.timeline import Timeline, plan_timelines
from calnoise.product.faults import time_faults, with_screening_faults
from calnoise.product.record import Record, as_stored, to_dataset
from calnoise.product.variables import BLOCK_VARIABLES, FILE_VARIABLES


def characterise(bursts: xr.Dataset, config: ConfigLike = None) -> xr.Dataset:
    """Measure the noise in calibration bursts, block by block.

    The scans are divided into blocks, and bursts that do not show the instrument's noise are
    screened out. The Allan deviation, noise colour and NEDT of each block, channel and view are
    then computed, both as measured and corrected for digitisation. ``docs/methods.md`` describes
    the methods.

    Parameters
    ----------
    bursts
        From `open_bursts` or `make_bursts`. If its counts are dask arrays, so are the product's
        variables, and only ``time``, ``scan_flags`` and ``orbit_index`` are read now. Chunking does
        not change the numbers.
    config
        Settings: a `Config`, a mapping such as ``{"block_scans": 200}``, or a TOML file.

    Returns
    -------
    xarray.Dataset
        The noise product, in counts and kelvin, with one time step for each block;
        ``docs/product.md`` lists its variables.

    Raises
    ------
    InputError
        If the dataset is not a burst dataset, or has no scan that can be used.
    SettingsError
        If ``bursts`` is not a dataset, or a setting is wrong.

    Examples
    --------
    >>> import calnoise
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.*")
    >>> product = calnoise.characterise(bursts, {"block_scans": 4000})
    >>> product.nedt.sel(channel="4", view="warm").values.round(3).tolist()  # K, for each block
    [0.057, 0.055, 0.052, 0.055]
    """
    return to_dataset(analyse(checked_bursts(bursts, "characterise"), load_config(config)))


def checked_bursts(bursts: xr.Dataset, caller: str) -> xr.Dataset:
    """Validate what a user has passed to the function named ``caller``; see `check_bursts`."""
    if not isinstance(bursts, xr.Dataset):
        raise SettingsError(
            f"{caller} takes the dataset from open_bursts, not a {type(bursts).__name__}"
        )
    return check_bursts(bursts, _input_name(bursts))


def plan_analysis(
    bursts: xr.Dataset, config: Config
) -> tuple[dict[str, Any], list[Timeline], Instrument]:
    """Return the arrays, the timelines and the instrument that the analysis starts from.

    No counts are read, so arrays that are lazy stay so.
    """
    variables, attrs = bursts.variables, bursts.attrs
    instrument = instrument_of(attrs, variables["channel_name"].values.tolist(), config.calibration)
    by_scan = {
        name: variables[name].values for name in ("scan_flags", "orbit_index") if name in variables
    }
    timelines = plan_timelines(
        variables["time"].values,
        by_scan.get("scan_flags"),
        by_scan.get("orbit_index"),
        attrs["scan_period"],
        config.block_scans or instrument.block_scans,
        _input_name(bursts),
    )
    arrays = {name: variables[name].data for name in INPUTS if name in variables}
    return arrays | by_scan, timelines, instrument


def analyse(bursts: xr.Dataset, config: Config) -> Record:
    """Do what `characterise` does, but return a `Record` and do not check the input.

    ``bursts`` must come from a reader or from `check_bursts`. Plain arrays are analysed at once.
    For dask arrays, a graph is built that computes the same values later.
    """
    keep_freed_memory()
    arrays, timelines, instrument = plan_analysis(bursts, config)
    values = as_stored(
        _coordinates_and_limits(timelines, instrument, arrays["space_counts"].shape[2])
    )
    lazy = is_lazy(arrays)
    if lazy:
        from calnoise.product.lazy import lazy_values

        values |= lazy_values(arrays, timelines, instrument, config.screening, values)
    else:
        per_orbit, file_values = run_analysis(
            arrays, timelines, instrument, config.screening, values
        )
        values = as_stored(values | without_interim(join_blocks(per_orbit) | file_values))
    if lacking := (BLOCK_VARIABLES | FILE_VARIABLES).keys() - values.keys():
        raise KeyError(f"{sorted(lacking)} are declared, but no step computes them")
    product_attrs = _product_attributes(bursts.attrs, config, instrument, timelines, arrays)
    product_attrs["burst_samples"] = np.int32(len(values["sample"]))
    if not lazy:  # These faults depend on the counts, so a lazy product gets them when written.
        product_attrs["faults"] = with_screening_faults(product_attrs["faults"], values)
    if "gain" in arrays:
        product_attrs["constants_source"] = "the gain is that of the input"
    return Record(values, product_attrs)


def is_lazy(arrays: dict[str, Any]) -> bool:
    """Say whether any of the arrays is a dask array."""
    return any(getattr(array, "chunks", None) for array in arrays.values())


def _input_name(bursts: xr.Dataset) -> str:
    """Return the name by which error messages refer to a burst dataset."""
    return str(bursts.attrs.get("input_name", "burst dataset"))


def _coordinates_and_limits(
    timelines: Sequence[Timeline], instrument: Instrument, burst_samples: int
) -> Values:
    """Return the variables that need no counts, and so are known at once even in a lazy product.

    These are the blocks' times, the labels of all axes, the instrument's specified limits, and the
    seconds between the knots at which the level is given within a block.
    """
    bounds = np.concatenate([timeline.bounds for timeline in timelines])
    block_scans = timelines[0].block_scans
    knot_count = axes.knot_count(block_scans, instrument.knot_scans)
    return axes.coordinate_values(burst_samples, knot_count) | {
        "time": axes.time_midpoints(bounds),
        "time_bounds": bounds,
        "channel_name": np.array(instrument.channels),
        "other_channel_name": np.array(instrument.channels),
        "knot_spacing": np.full(
            len(bounds), block_scans * instrument.scan_period / (knot_count - 1)
        ),
        **specified_limits(instrument),
    }


def _product_attributes(
    burst_attrs: dict[Any, Any],
    config: Config,
    instrument: Instrument,
    timelines: Sequence[Timeline],
    arrays: dict[str, Any],
) -> dict[str, Any]:
    """Return a product's global attributes, which follow the CF and ACDD conventions.

    They record its origin, the settings and versions, and the faults that the reader and the
    timelines found. ``simulated`` and ``time_doubted`` are present only where they are true.
    ``arrays`` are those of `plan_analysis`.
    """
    simulated = str(burst_attrs.get("simulated")).lower() in ("true", "1")
    subject = f"{'simulated ' * simulated}{burst_attrs['platform']} {burst_attrs['instrument']}"
    faults = str(burst_attrs.get("faults", "")).splitlines()
    faults += time_faults(timelines, arrays["space_counts"].shape[1], arrays.get("scan_flags"))
    block_scans = timelines[0].block_scans
    attrs = {
        "Conventions": "CF-1.11, ACDD-1.3",
        "title": f"Radiometer noise of {subject}",
        "summary": (
            f"Allan deviation, noise colour and NEDT of {subject}, from the counts of its space "
            "and warm views, as measured and corrected for digitisation."
        ),
        "keywords": (
            f"radiometer noise, Allan deviation, NEDT, calibration, {burst_attrs['instrument']}"
        ),
        "standard_name_vocabulary": "CF Standard Name Table v93",
        "history": f"made by calnoise {__version__}",
        "source": str(burst_attrs.get("source") or f"{subject} calibration counts"),
        "platform": burst_attrs["platform"],
        "instrument": burst_attrs["instrument"],
        "scan_period": burst_attrs["scan_period"],
        "product_kind": "orbit",
        "product_version": np.int32(PRODUCT_VERSION),
        "calnoise_version": __version__,
        "input_name": str(burst_attrs.get("input_name", "burst dataset")),
        "input_format": str(burst_attrs.get("input_format", "burst dataset")),
        "faults": "\n".join(faults),
        "block_scans": np.int32(block_scans),
        "headline": instrument.headline,
        "specified_for": instrument.specified_for or instrument.headline,
        "settings": json.dumps(config.science() | {"block_scans": block_scans}),
        "constants_source": instrument.constants_source,
    }
    if "reader_plugin" in burst_attrs:
        attrs["reader_plugin"] = str(burst_attrs["reader_plugin"])
    time_doubted = str(burst_attrs.get("time_doubted")).lower() in ("true", "1")
    if time_doubted or any(timeline.time_doubted for timeline in timelines):
        attrs["time_doubted"] = "true"
    return attrs | {"simulated": "true"} if simulated else attrs
