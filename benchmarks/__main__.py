"""Time calnoise against its peers, on inputs that are simulated for the purpose.

python benchmarks                 everything but the long runs
python benchmarks orbit allan     some parts
python benchmarks scaling         hundreds and thousands of orbits
python benchmarks mission         memory for up to 100,000 orbits
python benchmarks check           the nightly check on 100,000 orbits
"""

import argparse
import os
import platform
import tempfile
from importlib import import_module
from pathlib import Path

QUICK = ("orbit", "reading", "atms", "allan", "pixels", "start_up", "memory")
PARTS = (*QUICK, "scaling", "mission", "check")
ON_ONE_CORE = QUICK[:5]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or QUICK
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part '{unknown.pop()}'; choose from {', '.join(PARTS)}")
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    cores = os.sched_getaffinity(0)
    print(f"{len(cores)} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in parts:
        os.sched_setaffinity(0, {min(cores)} if part in ON_ONE_CORE else cores)
        module = import_module(part)
        with tempfile.TemporaryDirectory() as folder:
            print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
            if hasattr(module, "run"):
                print(f"{'':58}{'calnoise':>11}{'peer':>11}{'ratio':>8}{'1/ratio':>9}")
                for label, ours, peer in module.run(Path(folder)):
                    times = f"{ours * 1e3:8.1f} ms{peer * 1e3:8.1f} ms"
                    print(f"{label:58}{times}{ours / peer:8.2f}{peer / ours:9.1f}", flush=True)
            if hasattr(module, "long_run"):
                print(*module.long_run(Path(folder)), sep="\n", flush=True)


main()
