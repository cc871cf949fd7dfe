"""What is derived from a `Fit`: frames and small records."""
