"""The page of `jaxq report`. It needs the `cli` and `plot` extras."""
