"""Readers: one small module a format, chosen by content. Each returns the burst dataset."""

import lazy_loader

# Names are imported on first use, so that a run with nothing to do need not import xarray.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
