"""How a statistic declares its variables, and how they are pooled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Values = dict[str, np.ndarray]
"""Arrays by the name of their product variable, with time, if they have it, last."""
Rule = Callable[["Pooled", str], np.ndarray]
"""A pooling rule. Given a variable's name, it returns its values with a time axis of length 1."""
RADIANCE = "mW m-2 sr-1 cm"
_SERIES = ("channel", "view", "time")


@dataclass(frozen=True)
class Variable:
    """A variable's definition. ``dtype`` is a numpy code, or ``str``."""

    dims: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    dtype: str = "f8"
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """Further CF attributes."""
    pool: Rule | None = None
    """Every variable that has a value for each block needs one."""
    since: int = 1
    """The first product version that has it."""
    empty: int = 0
    """What an integer holds where a float would hold NaN."""
    labels: Any = None
    """The values of a coordinate, if they are the same in every product."""
    stored: bool = True
    """Whether it goes into the product, or only to later steps."""
    needs_neighbours: bool = False
    """Whether it would measure drift where scans lie far apart. It is then missing."""

    @property
    def missing(self) -> Any:
        """The value where there are no data."""
        if self.dtype == "O":
            return None
        return np.nan if self.dtype.startswith("f") else int(self.empty)

    def attributes(self) -> dict[str, Any]:
        """Return its CF attributes."""
        attrs: dict[str, Any] = {"long_name": self.long_name}
        if self.units and self.dtype != "str" and "flag_meanings" not in self.attrs:
            attrs["units"] = self.units
            if "K" in self.units:
                attrs["units_metadata"] = "temperature: difference"
        if "flag_meanings" in self.attrs:
            attrs["coverage_content_type"] = "qualityInformation"
        elif self.dtype in ("f4", "f8"):
            attrs["coverage_content_type"] = "physicalMeasurement"
        else:
            attrs["coverage_content_type"] = "auxiliaryInformation"
        return attrs | dict(self.attrs)


def per_block(long_name: str, units: str = "1", *axes: str, pool: Rule, **more: Any) -> Variable:
    """Declare a variable on (channel, view, further ``axes``, time)."""
    return Variable(("channel", "view", *axes, "time"), long_name, units, pool=pool, **more)


def per_channel(long_name: str, units: str = "1", *axes: str, pool: Rule, **more: Any) -> Variable:
    """Declare a variable on (channel, further ``axes``, time)."""
    return Variable(("channel", *axes, "time"), long_name, units, pool=pool, **more)


def per_file(long_name: str, units: str = "1", *axes: str, **more: Any) -> Variable:
    """Declare a variable on (channel, view, further ``axes``). In a summary it gains time."""
    return Variable(("channel", "view", *axes), long_name, units, **more)


def interim(long_name: str, *axes: str, dtype: str = "f8") -> Variable:
    """Declare a value for each block that later steps use, and that the product leaves out.

    With the ``dtype`` "O" it may be any object, and is None where there is none.
    """
    return Variable(("channel", "view", *axes, "time"), long_name, dtype=dtype, stored=False)


class Pooled(dict[str, np.ndarray]):
    """Time steps pooled into one. A variable is pooled, by its rule, when it is first asked for.

    A rule may therefore use other pooled variables. ``weights`` is the share of each step of
    ``blocks`` that counts, and ``attrs`` holds the product's global attributes.

    A step may itself be pooled, as a summary's are. Its values alone do not say how many scans lie
    behind each, and some are withheld. So rules add up through `scans_for` and `total`, whose
    ``sums`` go with the result. ``carried`` holds those of the steps, NaN where a step has none.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        blocks: Values,
        weights: np.ndarray,
        attrs: Mapping[str, Any],
        carried: Values | None = None,
    ) -> None:
        self.variables, self.blocks, self.weights, self.attrs = variables, blocks, weights, attrs
        self.scans = blocks["scan_count"] * weights
        """(channel, view, time): the good scans that count."""
        self.carried = carried or {}
        self.sums: Values = {}

    def __missing__(self, name: str) -> np.ndarray:
        if (rule := self.variables[name].pool) is None:
            raise KeyError(f"'{name}' is declared without a pooling rule")
        with np.errstate(all="ignore"):
            self[name] = rule(self, name)
        return self[name]

    def amounts(self, term: str, of_blocks: np.ndarray, power: int = 1) -> np.ndarray:
        """Return what each step adds to a sum: what it carries, or else ``of_blocks``, NaN as 0.

        A term is on (channel, view, time), unless it is declared among the `POOLING_VARIABLES`.
        ``of_blocks`` is weighted already, and goes with this ``power`` of the weights.
        """
        amounts = np.where(np.isnan(of_blocks), 0.0, of_blocks)
        if (carried := self.carried.get(term)) is not None:
            amounts = np.where(np.isnan(carried), amounts, carried * self.weights**power)
        self.sums[term] = amounts.sum(-1, keepdims=True)
        return amounts

    def total(self, term: str, of_blocks: np.ndarray, power: int = 1) -> np.ndarray:
        """Return the sum of the `amounts`, with a time axis of length 1."""
        self.amounts(term, of_blocks, power)
        return self.sums[term]

    def scans_for(
        self, name: str, scans: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the good scans behind each step's value of a variable, shaped to go with it.

        A rule may count other ``scans``, on (channel, view, time), and have ``values`` of its own.
        """
        dims, values = self.variables[name].dims, self.blocks[name] if values is None else values
        further = tuple(at for at, dim in enumerate(dims) if dim not in _SERIES)
        lacking = tuple(at for at, dim in enumerate(_SERIES) if dim not in dims)
        known = np.expand_dims(~np.isnan(values).all(further), lacking)
        scans = (self.scans if scans is None else scans).max(lacking, keepdims=True)
        behind = self.amounts(f"{name}_scans", np.broadcast_to(scans * known, self.scans.shape))
        return np.expand_dims(behind.max(lacking), further)
