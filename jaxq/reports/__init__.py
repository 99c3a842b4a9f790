"""Results as pictures, as clock times and as saved files."""
