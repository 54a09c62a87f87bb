"""Arrays with named dimensions, coordinates and attributes, by the CF conventions.

netCDF files, HDF5 files and xarray all come through here.
"""
