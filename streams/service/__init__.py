"""A worker as a member of a Kafka consumer group."""
