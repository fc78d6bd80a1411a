"""The murmur model: its weights, and running it along a recording."""
