"""The job behind `bridge`: a source fills a spool on disk, and a forwarder empties it into Kafka."""
