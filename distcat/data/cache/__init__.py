"""The shard cache: rows converted and shuffled once, in Arrow files that are mapped, not read."""
