"""HTML for people: the cards and charts of the status page, `report` and `compare`."""
