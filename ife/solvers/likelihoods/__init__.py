"""Logit, probit and Poisson with a factor structure in the index."""
