"""`make bench` measures this library beside its peers, and rewrites the figures in the docs."""
