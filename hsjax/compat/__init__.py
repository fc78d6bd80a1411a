"""All that is here only for earlier releases: their names, their hooks, and what they stored."""
