"""The cases of scripts/benchmark.py. Each imports its peers only when it runs."""
