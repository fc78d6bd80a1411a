"""A study's measurements per patient, and how they differ between its groups."""
