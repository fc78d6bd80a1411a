"""Fitting and scoring a fold's model."""
