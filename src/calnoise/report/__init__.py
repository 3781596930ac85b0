"""The HTML report of an output folder, and each of its plots as a function.

A plot function takes a product or a summary and returns a matplotlib figure: a new one, or the one
given as ``figure=``. None uses pyplot, so none needs a display, and no figure has to be closed. A
plot that has nothing to show raises `calnoise.SettingsError` and says why.

The modules, for a reader of the source:

- `folder` decides whether the page is up to date, and `page` assembles it from the template.
- `product_view` gives all the others one way to read a product or a summary.
- `overview` and `trend` make the first screen of a folder that can be monitored, and `results` that
  of any other. `table` makes the tables of noise by channel.
- `findings` writes the sentences, with `quality_warnings`, `relations`, `colours` and `pickups`.
- `bursts` plots raw counts, with the screening's decisions on them.
- `channels`, `curves`, `latitude`, `mission`, `orbit`, `radiance`, `regimes` and `spectrum` draw
  the plots, in the style of `canvas`. `layout` arranges their panels, and `pictures` chooses and
  embeds them. `comparison` overlays several products, and `given_figure` checks ``figure=``.
  `sigma_tau` plots any series.
- `formatting` turns numbers and lists into text.
"""

import lazy_loader

# Names are imported on first use, so that a report that is up to date does not load matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
