"""One module for each input format. Each gives a `Raster`, whose pixels are read on demand."""
