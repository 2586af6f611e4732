"""The one state machine, and the parts that hold its state."""
