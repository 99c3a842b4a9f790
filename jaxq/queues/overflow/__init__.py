"""The number present in an infinite-server queue, and the periods in which it is above a level."""
