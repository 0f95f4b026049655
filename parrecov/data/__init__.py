"""Users' data on grids: their axes, their files, and interpolation from them."""
