"""The variables that only a summary has."""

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
