"""Whether a recording holds a usable heart sound, where, and at what rate."""
