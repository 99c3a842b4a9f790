"""Laws known through a transform: how they are inverted and tabulated."""
