"""From a burst dataset to a noise product."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.bursts import check_bursts
from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import SettingsError
from calnoise.instruments import Instrument, instrument_of
from calnoise.instruments.specifications import limits_of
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
        The noise product, in counts and kelvin; ``docs/product.md`` lists its variables.

    Raises
    ------
    InputError
        If the dataset is not a burst dataset, or has no scan that can be used.
    """
    if not isinstance(bursts, xr.Dataset):
        raise SettingsError(
            f"characterise takes the dataset from open_bursts, not a {type(bursts).__name__}"
        )
    return to_dataset(analyse(check_bursts(bursts, _name(bursts)), load_config(config)))


def analyse(bursts: xr.Dataset, config: Config) -> Record:
    """Do what `characterise` does, for a dataset that a reader or `check_bursts` has returned."""
    variables, attrs = bursts.variables, bursts.attrs
    channels = variables["channel_name"].values.tolist()
    period = attrs["scan_period"]
    instrument = instrument_of(attrs, channels, config.calibration)
    block_scans = config.block_scans or instrument.block_scans
    flags, orbit = (
        variables[name].values if name in variables else None
        for name in ("scan_flags", "orbit_index")
    )
    time = variables["time"].values
    timelines = plan_timelines(time, flags, orbit, period, block_scans, _name(bursts))
    arrays = {name: variables[name].data for name in INPUTS if name in variables}
    values = as_stored(_known_at_once(timelines, instrument, arrays["space_counts"].shape[2]))
    lazy = any(variables[name].chunks for name in arrays)
    if lazy:
        from calnoise.product.lazy import lazy_values

        values |= lazy_values(arrays, timelines, instrument, config.screening, values)
    else:
        orbits, whole = run_analysis(arrays, timelines, instrument, config.screening, values)
        values = as_stored(values | without_interim(join_blocks(orbits) | whole))
    if lacking := (BLOCK_VARIABLES | FILE_VARIABLES).keys() - values.keys():
        raise KeyError(f"{sorted(lacking)} are declared, but no step computes them")
    described = _attributes(attrs, config, instrument, timelines, len(time))
    described["burst_samples"] = np.int32(len(values["sample"]))
    if not lazy:  # A lazy product gets these sentences when it is written.
        described["faults"] = with_screening_faults(described["faults"], values)
    if "gain" in arrays:
        described["constants_source"] = "the gain is that of the input"
    return Record(values, described)


def _name(bursts: xr.Dataset) -> str:
    return str(bursts.attrs.get("input_name", "burst dataset"))


def _known_at_once(timelines: Sequence[Timeline], instrument: Instrument, samples: int) -> Values:
    bounds = np.concatenate([timeline.bounds for timeline in timelines])
    block_scans = timelines[0].block_scans
    knots = axes.knot_count(block_scans, instrument.knot_scans)
    return axes.labels(samples, knots) | {
        "time": axes.middle(bounds),
        "time_bounds": bounds,
        "channel_name": np.array(instrument.channels),
        "other_channel_name": np.array(instrument.channels),
        "knot_spacing": np.full(len(bounds), block_scans * instrument.scan_period / (knots - 1)),
        **limits_of(instrument),
    }


def _attributes(
    given: dict[Any, Any],
    config: Config,
    instrument: Instrument,
    timelines: Sequence[Timeline],
    scans: int,
) -> dict[str, Any]:
    simulated = str(given.get("simulated")).lower() in ("true", "1")
    subject = f"{'simulated ' * simulated}{given['platform']} {given['instrument']}"
    faults = [*str(given.get("faults", "")).splitlines(), *time_faults(timelines, scans)]
    block_scans = timelines[0].block_scans
    attrs = {
        "Conventions": "CF-1.11, ACDD-1.3",
        "title": f"Radiometer noise of {subject}",
        "summary": (
            f"Allan deviation, noise colour and NEDT of {subject}, from the counts of its space "
            "and warm views, as measured and corrected for digitisation."
        ),
        "keywords": f"radiometer noise, Allan deviation, NEDT, calibration, {given['instrument']}",
        "standard_name_vocabulary": "CF Standard Name Table v93",
        "history": f"made by calnoise {__version__}",
        "source": str(given.get("source") or f"{subject} calibration counts"),
        "platform": given["platform"],
        "instrument": given["instrument"],
        "scan_period": given["scan_period"],
        "product_kind": "orbit",
        "product_version": np.int32(PRODUCT_VERSION),
        "calnoise_version": __version__,
        "input_name": str(given.get("input_name", "burst dataset")),
        "input_format": str(given.get("input_format", "burst dataset")),
        "faults": "\n".join(faults),
        "block_scans": np.int32(block_scans),
        "headline": instrument.headline,
        "specified_for": instrument.specified_for or instrument.headline,
        "settings": json.dumps(config.science() | {"block_scans": block_scans}),
        "constants_source": instrument.constants_source,
    }
    if "reader_plugin" in given:
        attrs["reader_plugin"] = str(given["reader_plugin"])
    doubted = str(given.get("time_doubted")).lower() in ("true", "1")
    if doubted or any(timeline.doubted for timeline in timelines):
        attrs["time_doubted"] = "true"
    return attrs | {"simulated": "true"} if simulated else attrs
