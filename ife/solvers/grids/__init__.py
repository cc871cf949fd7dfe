"""Products, small regressions and projections on an N × T grid, which all solvers share."""
