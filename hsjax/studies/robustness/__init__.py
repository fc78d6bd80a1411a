"""How a model fares under noise, hard conditions and other data."""
