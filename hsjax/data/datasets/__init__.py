"""The published data sets, and the simulated ones that are labelled like them."""
