"""`Distribution`, the service laws and the laws of batch sizes."""
