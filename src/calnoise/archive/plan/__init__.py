"""Turn inputs into jobs: files, members of containers, and orbits of granules."""
