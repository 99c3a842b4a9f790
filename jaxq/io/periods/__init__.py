"""From jobs, states and readings to busy periods. Nothing here needs pandas."""
