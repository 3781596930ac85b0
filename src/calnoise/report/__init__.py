"""The report of an output folder, and each of its plots as a function.

A plot takes a product and returns a matplotlib figure. None uses pyplot, so none needs a display
or has to be closed. One with nothing to show raises `calnoise.SettingsError` and says why.
"""

import lazy_loader

# Names are imported on first use: a report that is up to date needs no matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
