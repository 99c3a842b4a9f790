"""The numerical methods, a file for each. `auto` holds the rules that choose among them."""
