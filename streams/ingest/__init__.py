"""`fleetfuse ingest`: from HTTP and MQTT into Kafka."""
