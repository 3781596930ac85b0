"""The summary of a mission: one time step an orbit file, each stretch of time counted once."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.archive import digests, layout
from calnoise.archive.digests import Head, Request
from calnoise.archive.headline import headline_table, noise_in_counts
from calnoise.archive.overview import Overview
from calnoise.archive.runner import Runner
from calnoise.noise.mission.overlaps import share_out
from calnoise.noise.mission.steps import find_steps
from calnoise.noise.orbit.correlation import radiance_correlations
from calnoise.product.files import write_record
from calnoise.product.mission import Mission, joint_attributes, mission_of
from calnoise.product.record import Record, as_stored, stack_records
from calnoise.product.summary_variables import MISSION_NAMES

_WITHOUT_CLUSTER = 300  # Products that can be read in the time that workers need to start.
_STACK = 256  # Rows that are held one by one.


def write_summaries(
    folder: Path, products: dict[str, layout.Stamp], runner: Runner, overview: Overview
) -> None:
    """Write a summary for each mission, and record in ``overview`` what came of it."""
    requests = [Request(name, stamp) for name, stamp in products.items()]
    heads = _heads(folder, requests, runner, overview)
    missions: dict[Mission, list[Request]] = defaultdict(list)
    for request in requests:
        if request.name in heads:
            missions[mission_of(heads[request.name].attrs)].append(request)

    for mission, members in sorted(missions.items()):
        counted, overlap = _count_once(members, heads, overview)
        stale = [r for r in counted if r.weights != heads[r.name].weights]
        _remake(folder, stale, runner, overview)
        summary = _summarise(folder, counted, heads, overlap, overview)
        if summary is None:
            continue
        name = _file_name(mission, missions, overview)
        write_record(summary, folder / name)
        overview.stamps[name] = layout.stamp(folder / name)
        overview.tables[name] = headline_table(summary)
    digests.remove_spares(folder, requests)


def _heads(
    folder: Path, requests: list[Request], runner: Runner, overview: Overview
) -> dict[str, Head]:
    heads = {}
    alike: dict[str, dict[str, Any]] = {}
    for request in requests:
        if head := digests.load_head(folder, request):
            attrs = alike.setdefault(repr(head.attrs), head.attrs)  # One copy, not thousands.
            heads[request.name] = head._replace(attrs=attrs)
    return heads | _remake(folder, [r for r in requests if r.name not in heads], runner, overview)


def _remake(
    folder: Path, requests: list[Request], runner: Runner, overview: Overview
) -> dict[str, Head]:
    heads = {}
    small = len(requests) <= _WITHOUT_CLUSTER
    for request, result in runner.map(partial(digests.remake, folder), requests, small):
        if isinstance(result, Head):
            heads[request.name] = result
        else:
            overview.unusable[request.name] = result or "is damaged: it kills whoever reads it"
    return heads


def _count_once(
    members: list[Request], heads: dict[str, Head], overview: Overview
) -> tuple[list[Request], dict[str, float]]:
    """Return the products that count, in order of time and with weights, and their overlaps."""
    counted, overlap = [], {}
    shares = share_out([heads[member.name].coverage for member in members])
    for member, share in zip(members, shares, strict=True):
        if share.duplicate_of is None:
            bounds = heads[member.name].coverage.bounds[share.weights > 0]
            middle = bounds[0, 0] // 2 + bounds[-1, 1] // 2
            counted.append((middle, member._replace(weights=share.weights.tolist())))
            overlap[member.name] = share.overlap
        else:
            other = members[share.duplicate_of].name
            overview.duplicates[member.name] = f"its time is already counted, most of it in {other}"
    return [member for _, member in sorted(counted)], overlap


def _summarise(
    folder: Path,
    counted: list[Request],
    heads: dict[str, Head],
    overlap: dict[str, float],
    overview: Overview,
) -> Record | None:
    names: list[str] = []
    rows, blocks, lengths = [], [], []
    for first in range(0, len(counted), _STACK):
        bodies = dict(_bodies(folder, counted[first : first + _STACK], overview))
        if bodies:
            names += bodies
            rows.append(stack_records([row for row, _ in bodies.values()]))
            blocks.append(stack_records([own for _, own in bodies.values()]))
            lengths += [own.values["scan_count"].shape[-1] for _, own in bodies.values()]
    if not names:
        return None

    attrs, differing = joint_attributes((heads[name].attrs for name in names), "summary")
    mission = mission_of(attrs)
    attrs["title"] = f"Radiometer noise of {mission}, orbit by orbit"
    if differing:
        overview.warnings.append(
            f"the products of {mission} were made with different settings ({', '.join(differing)})"
        )
    values = _stack_and_free(rows)
    values["time"] = _strictly_rising(values["time"])
    values |= as_stored(
        {
            "input_name": [heads[name].input_name for name in names],
            "product_file": names,
            "overlap": [overlap[name] for name in names],
        }
        | _steps(values, attrs["headline"])
        | _mission_correlation(_stack_and_free(blocks), lengths, values["gain"])
    )
    return Record(values, attrs)


def _bodies(
    folder: Path, requests: list[Request], overview: Overview
) -> Iterator[tuple[str, tuple[Record, Record]]]:
    for request in requests:
        # Another job's summary may have wanted other weights in the meantime.
        for _ in range(3):
            if request.name in overview.unusable:
                break
            if body := digests.load_body(folder, request):
                yield request.name, body
                break
            if isinstance(reason := digests.remake(folder, request), str):
                overview.unusable[request.name] = reason
        else:
            overview.unusable[request.name] = "keeps changing; summarise when the jobs have ended"


def _stack_and_free(parts: list[Record]) -> dict[str, np.ndarray]:
    """Stack one variable at a time, so that a whole mission is in memory only once."""
    labels = [{"channel_name": part.values["channel_name"]} for part in parts]
    values: dict[str, np.ndarray] = {}
    for name in [name for name in parts[0].values if all(name in p.values for p in parts)]:
        single = [
            Record({name: part.values.pop(name)} | label, {})
            for part, label in zip(parts, labels, strict=True)
        ]
        values |= stack_records(single).values
    return values


def _strictly_rising(time: np.ndarray) -> np.ndarray:
    """A file that fills the gap of another can have the same middle."""
    nudge = np.arange(len(time)) * np.timedelta64(1, "ms")
    return np.maximum.accumulate(time - nudge) + nudge


def _steps(values: dict[str, np.ndarray], headline: str) -> dict[str, np.ndarray]:
    """Look for steps in kelvin; in counts where most orbits have no gain."""
    kelvin, counts = values[headline], values[noise_in_counts(headline)]
    in_kelvin = 2 * np.isfinite(kelvin).sum(-1) > np.isfinite(counts).sum(-1)
    ratio = np.apply_along_axis(find_steps, -1, np.where(in_kelvin[..., None], kelvin, counts))
    return {"step_change": np.sign(np.nan_to_num(ratio - 1)), "step_ratio": ratio}


def _mission_correlation(
    blocks: dict[str, np.ndarray], lengths: list[int], gain: np.ndarray
) -> dict[str, np.ndarray]:
    orbit = np.arange(len(lengths)).repeat(lengths)
    found = radiance_correlations(blocks, np.isfinite(gain).any(-1), orbit)
    return {MISSION_NAMES[name]: found[name] for name in MISSION_NAMES}


def _file_name(mission: Mission, missions: dict[Mission, list[Request]], overview: Overview) -> str:
    stem = f"{layout.safe_name(mission.platform)}_{layout.safe_name(mission.instrument)}"
    beside_real = mission.simulated and mission._replace(simulated=False) in missions
    name = f"{stem}{'_simulated' * beside_real}{layout.SUMMARY}"
    if name.casefold() in map(str.casefold, overview.stamps):
        name = f"{stem}-{layout.fingerprint(mission)[:8]}{layout.SUMMARY}"
    if beside_real:
        overview.warnings.append(
            f"the folder holds real data too, so {mission} is apart, in {name}"
        )
    return name
