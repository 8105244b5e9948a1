"""The benchmarks. `scripts/benchmark` runs them, and docs/performance.md tells how they work."""
