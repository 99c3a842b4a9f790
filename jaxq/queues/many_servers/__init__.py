"""M/G/c: the queue, the times that its customers see, and its simulation."""
