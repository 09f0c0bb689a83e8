"""Users' files, the catalogue of public data, and partitions over agents."""
