"""The linear model as a problem: its statistics, its coordinates and its shards' parts."""
