"""Benchmarks. Each compares anyk with a peer in the same run; see docs/performance.md."""
