"""`jaxq plan`: a schedule or reserves, and how they hold against a record."""
