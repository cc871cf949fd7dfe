"""One file per estimator, with its own options: from `Prepared` to `Fit`."""
