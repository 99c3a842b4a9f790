"""From the bytes of a file, or from a data frame, to a table of cells."""
