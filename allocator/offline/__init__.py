"""The algorithms that see every item or arrival beforehand."""
