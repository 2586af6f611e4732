"""Everything that touches the world. Nothing here is a public API."""
