"""The variables that only a summary has, or only a pooled product."""

from dataclasses import replace

import numpy as np

from calnoise.noise.catalogue import FILE_VARIABLES
from calnoise.noise.declaration import Variable

MISSION_NAMES = {
    name: name.replace("warm_radiance_", "mission_")
    for name in FILE_VARIABLES
    if name.startswith("warm_radiance_")
} | {"file_flag": "mission_flag"}
"""For each correlation variable of one file, the name of that of all files together."""

_SERIES = ("channel", "view", "time")
_TOGETHER = "all orbits together, each orbit's mean removed"

SUMMARY_VARIABLES: dict[str, Variable] = {
    "input_name": Variable(("time",), "name of the input", dtype="str"),
    "product_file": Variable(("time",), "product, relative to the output folder", dtype="str"),
    "overlap": Variable(("time",), "time of this file that is counted with an earlier one", "s"),
    "step_change": Variable(
        _SERIES,
        "marks the first orbit after a step in the headline noise",
        dtype="i1",
        attrs={"flag_values": np.array([-1, 0, 1], np.int8), "flag_meanings": "down none up"},
    ),
    "step_ratio": Variable(
        _SERIES,
        "noise after the step over noise before it",
        attrs={"ancillary_variables": "step_change"},
    ),
    **{
        mission: replace(
            FILE_VARIABLES[own], long_name=f"{FILE_VARIABLES[own].long_name}; {_TOGETHER}"
        )
        for own, mission in MISSION_NAMES.items()
    },
}


def _carried(long_name: str, units: str, *dims: str, dtype: str = "f8") -> Variable:
    attrs = {"coverage_content_type": "auxiliaryInformation"}
    return Variable(
        (*dims, "time"), f"for pooling again: {long_name}", units, dtype, attrs, since=3
    )


_BY_LAG = ("channel", "view", "lag")
POOLING_VARIABLES: dict[str, Variable] = {
    "term_name": Variable(("term",), "term of the sums for pooling", dtype="str", since=3),
    "pooling_sums": _carried("sums over blocks, in each term's unit", "1", *_SERIES[:2], "term"),
    "structure_function_scans": _carried("resolved scans that give D(k)", "1", *_BY_LAG),
    "structure_function_sum": _carried("sum of their D(k)", "count2", *_BY_LAG),
    "structure_function_covariance_sum": _carried(
        "covariance of that sum", "count4", *_BY_LAG, "other_lag", dtype="f4"
    ),
    "scene_nedt_squares": _carried(
        "sum over scans of scene_nedt squared", "K2", "channel", "scene"
    ),
}
"""The sums of `Pooled`. One with further axes is a variable, and the others share the first two."""
