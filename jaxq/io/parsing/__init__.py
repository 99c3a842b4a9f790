"""From a table of cells to timestamps and numbers, each column in its role."""
