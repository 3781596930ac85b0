"""A whole simulated ATMS orbit from single-granule RDR files, against h5py reading their bytes."""

import time
from pathlib import Path

import h5py
import numpy as np

from calnoise.config import Config
from calnoise.product import analyse, write_record
from calnoise.readers import identify
from calnoise.readers.atms.granules import plan_orbits, read_orbit, survey
from calnoise.simulate.atms import simulate_atms
from calnoise.simulate.atms_files import write_rdr

REPEATS = 7
# The peer gets the lightest task: only the ATMS packets, by a name that it is told.
PACKETS = "All_Data/ATMS-SCIENCE-RDR_All/RawApplicationPackets_0"


def read_bytes(paths: list[Path]) -> None:
    for path in paths:
        with h5py.File(path) as file:
            file[PACKETS][()]


def run(folder: Path) -> list[tuple[str, float, float]]:
    """Return a label and the best seconds of calnoise and of h5py, whole and by stage."""
    paths = write_rdr(simulate_atms(), folder / "atms")
    config = Config()
    rounds = []
    for _ in range(1 + REPEATS):
        marks = [time.perf_counter()]
        granules = [path for path in paths if identify(path, config).kind == "granule"]
        (orbit,) = plan_orbits(survey(path, config) for path in granules)
        marks.append(time.perf_counter())
        bursts = read_orbit(orbit, config)
        marks.append(time.perf_counter())
        record = analyse(bursts, config)
        marks.append(time.perf_counter())
        write_record(record, folder / "atms.noise.nc")
        marks.append(time.perf_counter())
        read_bytes(paths)
        rounds.append([marks[-1] - marks[0], *np.diff(marks), time.perf_counter() - marks[-1]])
    *ours, peer = np.min(rounds[1:], axis=0).tolist()  # The first round loads the kernels.
    labels = [f"ATMS orbit from {len(paths)} RDR files, to written product"]
    labels += [f"  of which {stage}" for stage in ("survey", "read", "analyse", "write")]
    return [(label, seconds, peer) for label, seconds in zip(labels, ours, strict=True)]
