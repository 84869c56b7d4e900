"""The public fitting functions: prepare, search, return a result."""
