"""`learn = true`: what past epochs teach about the traffic, and about each budget and quota."""
