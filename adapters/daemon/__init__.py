"""What joins engine, journal and bus under the delivery guarantee."""
