"""The embedded Kafka job: reading, publishing and checkpoints."""
