"""Estimating equations for a dynamic panel that are unbiased at any T, and their score test."""
