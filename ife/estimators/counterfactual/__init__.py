"""`IFECT`."""
