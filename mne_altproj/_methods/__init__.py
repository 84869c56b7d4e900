"""The methods, each in a folder of its own. All prepare, solve, and build a result.

In each folder, ``numerics`` has the mathematics on plain arrays and imports no MNE,
``result`` has what the method returns, and ``drawing`` its figure.
"""
