"""The forms that XLA runs fastest on a CPU. Each computes what its plain form does."""
