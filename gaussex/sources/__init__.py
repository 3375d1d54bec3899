"""Sources: draws and columns of a correlation matrix, however it is held."""
