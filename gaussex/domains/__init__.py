"""Where a field lives: regions, grids and scattered points."""
