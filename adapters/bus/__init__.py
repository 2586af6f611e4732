"""The message bus: a small protocol, its MQTT clients and the embedded broker."""
