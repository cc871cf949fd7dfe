"""The default solver for least squares with factors, and minimum distance on top of it."""
