"""Fitting the untreated cells to predict the treated ones."""
