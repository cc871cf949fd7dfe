"""The estimators, each with its own options: from `Prepared` to `Fit`."""
