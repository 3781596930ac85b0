"""The noise of calibrated Earth pixels: as a product states it, and as a swath shows it."""

from calnoise.pixels.earth import earth_noise
from calnoise.pixels.uncertainty import error_covariance, pixel_uncertainty

__all__ = ["earth_noise", "error_covariance", "pixel_uncertainty"]
