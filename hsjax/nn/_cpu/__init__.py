"""The forms that XLA runs fastest on a CPU. The layers call them, and so can read like their papers.

Each computes what its plain form does, except that dropout draws other masks.
"""
