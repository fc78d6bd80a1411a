"""The parts of `benchmarks/accelerator.py`. Each runs in a process of its own."""
