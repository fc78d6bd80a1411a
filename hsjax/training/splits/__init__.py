"""Splitting a data set for training and scoring, and finding leaks."""
