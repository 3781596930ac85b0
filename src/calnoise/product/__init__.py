"""The noise product: its variables, and how it is made, pooled, written and opened."""

import lazy_loader

# Names are imported on first use, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
