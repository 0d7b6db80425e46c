"""The engine: readings and commands in; alarms, scores and its own state out. No Beam, no Kafka and no clock."""
