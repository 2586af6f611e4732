"""Several workers on NATS JetStream, which does all the replication and consensus."""
