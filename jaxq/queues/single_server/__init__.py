"""What the finite and the unlimited single-server queue share."""
