"""What data looks like outside the process: tables, messages and files."""
