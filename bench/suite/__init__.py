"""The benchmark: `groups` says what is measured and aimed at, the rest how."""
