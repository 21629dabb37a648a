"""One self-contained page about a drive."""
