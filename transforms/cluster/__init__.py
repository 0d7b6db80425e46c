"""The streaming job on Flink or Dataflow: KafkaIO in and out, and the order that a shuffle loses."""
