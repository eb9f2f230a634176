"""Workers that hold shards and run tasks on them."""
