"""The store: plain Parquet for users, and the state that keeps it exact."""
