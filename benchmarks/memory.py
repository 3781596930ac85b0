"""Peak memory of the whole command on a full-orbit FRAC file."""

from pathlib import Path

from scaling import process, process_with_peak

from calnoise.simulate import simulate_avhrr, write_avhrr


def long_run(folder: Path) -> list[str]:
    """Return the lines to print."""
    bursts = simulate_avhrr("Metop-B", data_type="FRAC", scans=36_000).bursts
    lines = []
    for name in ("frac.l1b", "frac.l1b.gz"):
        path = write_avhrr(bursts, folder / name, earth_view=True)
        process([path], folder / "out", 1)  # Fills the kernel cache, if it is empty.
        seconds, peak = process_with_peak([path], folder / "out", 1)
        size = path.stat().st_size
        lines.append(f"{name}, {size / 1e6:.0f} MB: peak {peak / 1e6:.0f} MB, {seconds:.1f} s")
        path.unlink()
    return lines
