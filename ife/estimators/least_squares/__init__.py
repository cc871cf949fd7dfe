"""`IFE` and `IFEIV`."""
