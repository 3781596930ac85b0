"""Read a series from a text table or a NetCDF file, as laboratories write them."""
