"""From fitted arrays to MNE objects, tables and files."""
