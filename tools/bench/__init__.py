"""The benchmark. `tools/benchmark.sh` builds what it needs and runs it."""
