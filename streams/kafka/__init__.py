"""Talking to Kafka: connections, logins, topics and record batches."""
