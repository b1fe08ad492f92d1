"""The mathematics, as pure functions with no caches. Start reading at `algorithms`."""
