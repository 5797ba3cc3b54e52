"""Cost models, and the search over protocol, isometry and blocks. Nothing here makes a gate."""
