"""From recordings to the batches that a network reads."""
