"""The self-contained HTML reports of `compare` and `report`."""
