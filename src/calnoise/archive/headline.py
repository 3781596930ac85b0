"""The short table of noise by channel that a run ends with."""

from typing import Any

import numpy as np

from calnoise.archive.layout import printable
from calnoise.noise.flags import Quality
from calnoise.noise.statistics.nedt import IN_KELVIN
from calnoise.product.mission import mission_of
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record

_REMARKS = {Quality.DEAD: "dead", Quality.CLIPPED: "clipped", Quality.CONSTANT: "constant"}


def noise_in_counts(name: str) -> str:
    """Return the name of the deviation that an NEDT is made from."""
    return IN_KELVIN.get(name, name)


def headline_table(summary: Record) -> dict[str, Any]:
    """Return a title, column names and rows of text: the warm view, pooled over all orbits.

    A channel without an NEDT shows its noise in counts, of the space view if it has no other.
    """
    pooled = pool_record(summary).values
    names = list(dict.fromkeys([summary.attrs["headline"], "nedt"]))
    rows = []
    for index, channel in enumerate(pooled["channel_name"].tolist()):
        view = int(pooled["scan_count"][index, 1, 0] > 0)
        at = (index, view, 0)
        if not pooled["scan_count"][at]:
            continue
        kelvin = np.isfinite(pooled["gain"][index, 0])
        own = {name: pooled[name if kelvin else IN_KELVIN[name]][at] for name in IN_KELVIN}
        cells = [_number(own[name]) for name in names]
        if names[0] == "nedt_corrected" and cells[0] == "-" and own["nedt_upper_bound"] > 0:
            cells[0] = f"<{_number(own['nedt_upper_bound'])}"
        remarks = [word for flag, word in _REMARKS.items() if pooled["quality_flag"][at] & flag]
        unit = "K" if kelvin else "counts"
        rows.append([printable(channel), ("space", "warm")[view], *cells, unit, ", ".join(remarks)])

    orbits = len(summary.values["time"])
    days = dict.fromkeys(np.datetime_as_string(pooled["time_bounds"][0], "D").tolist())
    title = f"{mission_of(summary.attrs)}: {orbits} orbit{'s' * (orbits > 1)}, {' to '.join(days)}"
    columns = ["channel", "view", *names, "unit", ""]
    return {"title": printable(title), "columns": columns, "rows": rows}


def _number(value: float) -> str:
    return f"{value:#.3g}".rstrip(".") if np.isfinite(value) else "-"
