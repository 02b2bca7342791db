"""The measures of tools/benchmark-speed. docs/performance.md has their method."""
