"""Whether a recording holds a usable heart sound, and where."""
