"""From messages to committed files, whatever carries the messages."""
