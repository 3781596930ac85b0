from .curves import plot_b1, plot_sample_size, plot_stability
from .folder import write_report
from .mission import plot_mission, plot_nedt
from .orbit import plot_orbit, plot_radiance
from .sigma_tau import plot_sigma_tau

__all__ = [
    "plot_b1",
    "plot_mission",
    "plot_nedt",
    "plot_orbit",
    "plot_radiance",
    "plot_sample_size",
    "plot_sigma_tau",
    "plot_stability",
    "write_report",
]
