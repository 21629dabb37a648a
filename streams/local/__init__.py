"""The filter with no broker and no store: `fuse` and `Tracker`."""
