"""The measurements behind docs/benchmarks.md, made over HTTP against real processes."""
