"""A product or a summary as the plots and the findings look at it."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from calnoise._medians import nan_median
from calnoise.errors import SettingsError
from calnoise.instruments import instrument_class
from calnoise.noise.flags import Quality
from calnoise.noise.statistics.nedt import IN_KELVIN
from calnoise.product.mission import mission_of
from calnoise.product.older import upgrade
from calnoise.product.parts import StoredValues, pool_parts, read_parts, steps_in_part
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record, dims_of, from_dataset
from calnoise.product.variables import BLOCK_VARIABLES, FILE_VARIABLES, VARIABLES

if TYPE_CHECKING:
    import xarray as xr

VIEWS = ("space", "warm")
USED = frozenset(name for name in VARIABLES if not name.startswith("regime_other_"))
"""The variables that are read. The others are most of a sounder's summary."""
NEEDED = ("time_bounds", "channel_name", "view_name", *BLOCK_VARIABLES)
_ESTIMATORS = {"nedt_corrected": "Corrected", "nedt": "Within bursts", "scan_nedt": "Scan to scan"}

Product: TypeAlias = "xr.Dataset | Subject"
Channels: TypeAlias = str | int | Iterable[str | int] | None


class NothingToPlotError(SettingsError):
    """The product has no values for this plot."""


class Subject:
    """A record in which every variable of a whole file has a time axis, as in a summary."""

    def __init__(self, record: Record) -> None:
        self.attrs = record.attrs
        self._record = record
        self.values: Any = record.values
        self.channels: list[str] = self["channel_name"].tolist()
        self.steps = len(self["time"])
        self.name = str(mission_of(self.attrs))
        self.headline: str = self.attrs["headline"]
        self.instrument = instrument_class(self.attrs["instrument"])
        shown = (self.headline, *self.instrument.other_nedts)
        self.estimators = {name: _ESTIMATORS[name] for name in shown}
        if "nedt_corrected" in shown:
            self.estimators["nedt"] = "As measured"

    def __getitem__(self, name: str) -> Any:
        if name not in self.values:
            raise NothingToPlotError(f"this needs a whole product or summary, with '{name}'")
        array = self.values[name]
        timeless = name in FILE_VARIABLES and "time" not in dims_of(name, array)
        return array[..., None] if timeless else array

    @cached_property
    def pooled(self) -> dict[str, Any]:
        """The block variables pooled over all time steps, without their time axis."""
        values = self._pool().values
        return {name: values[name][..., 0] for name in BLOCK_VARIABLES}

    def _pool(self) -> Record:
        unspecified = {"specified_nedt": np.full(len(self.channels), np.nan)}
        return pool_record(Record(unspecified | self._record.values, self.attrs))

    @cached_property
    def specified(self) -> Any:
        """The specified NEDT by channel."""
        if "specified_nedt" not in self.values:
            return np.full(len(self.channels), np.nan)
        return np.fmax.reduce(self["specified_nedt"], -1)

    @cached_property
    def measured(self) -> Any:
        """Whether a (channel, view) has a value at any time."""
        return np.isfinite(self["mean_counts"]).any(-1)

    def flagged(self, flag: Quality) -> Any:
        """Return, by (channel, time), whether either view has the flag."""
        return (self["quality_flag"] & flag > 0).any(1)

    def view_of(self, channel: int) -> int:
        """Return the view that stands for a channel: the warm one, if it has that."""
        return int(self.measured[channel, 1])

    def in_kelvin(self, channel: int) -> bool:
        """Say whether a channel has a gain."""
        return bool(np.isfinite(self["gain"][channel]).any())

    def noise_name(self, name: str, channel: int) -> str:
        """Return the name of an NEDT, or for a channel with no gain that of its counts."""
        return name if self.in_kelvin(channel) else IN_KELVIN[name]

    def unit(self, channel: int) -> str:
        """Return the unit that goes with `noise_name`."""
        return "K" if self.in_kelvin(channel) else "counts"

    def overall(self, name: str, channel: int, view: int) -> float:
        """Return an NEDT over all time steps, in counts for a channel with no gain."""
        own = self.noise_name(name, channel)
        if name == "standard_nedt" and self.attrs.get("product_kind") == "summary":
            # Pooled over a mission it would hold years of drift; the usual figure is a file's.
            return float(nan_median(self[own][channel, view]))
        return float(self.pooled[own][channel, view])

    def choose(self, channels: Channels, most: int, thermal_only: bool = True) -> list[int]:
        """Return the places of the named channels, or of up to ``most`` that stand for all."""
        if channels is not None:
            given = [channels] if isinstance(channels, str | int) else channels
            names = list(dict.fromkeys(map(str, given)))
            if unknown := [name for name in names if name not in self.channels]:
                raise SettingsError(
                    f"there is no channel '{unknown[0]}'; choose from {', '.join(self.channels)}"
                )
            return [self.channels.index(name) for name in names]
        fit = self.measured.any(1)
        if thermal_only or fit.sum() > most:
            for better in (self.measured.all(1), np.isfinite(self["gain"]).any(-1)):
                fit = fit & better if (fit & better).any() else fit
        places = np.flatnonzero(fit)
        if len(places) <= most:
            return places.tolist()
        notable = np.flatnonzero(self._notable() & fit)[: most - 1].tolist()
        others = [place for place in places.tolist() if place not in notable]
        spread = np.linspace(0, len(others) - 1, most - len(notable)).round().astype(int)
        return sorted(notable + [others[at] for at in spread])

    def _notable(self) -> Any:
        notable = self.pooled["nedt_margin"] < 0
        if "step_change" in self.values:
            notable |= self["step_change"].any((1, 2))
        return notable | self.flagged(Quality.MIXED_REGIMES).any(-1)


class LongSummary(Subject):
    """A summary that stays in its file, from which a variable is read when it is needed."""

    def __init__(self, stored: StoredValues) -> None:
        super().__init__(stored.frame)
        self.values, self.steps, self._path = stored, len(stored["time"]), stored.path

    def _pool(self) -> Record:
        return pool_parts(read_parts(self._path))


def read_subject(path: Path) -> Subject:
    """Return a product or a summary, in memory unless it is long."""
    stored = StoredValues(path, USED)
    if len(stored["time"]) > steps_in_part(stored.frame):
        return LongSummary(stored)
    return Subject(stored.read(USED))


def subject_of(product: Product) -> Subject:
    """Return what a user has passed to a plot, or say why it will not do."""
    if isinstance(product, Subject):
        return product
    if "headline" not in getattr(product, "attrs", ()) or not hasattr(product, "data_vars"):
        raise SettingsError("a plot takes the dataset from open_product or characterise")
    version = product.attrs.get("product_version", 1)
    needed = [name for name in NEEDED if VARIABLES[name].since <= version]
    record = upgrade(from_dataset(product.drop_vars(set(product.data_vars) - USED), needed), USED)
    if tuple(record.values["view_name"]) != VIEWS or not record.values["time"].size:
        raise SettingsError("a plot needs both views, and at least one time step")
    return Subject(record)
