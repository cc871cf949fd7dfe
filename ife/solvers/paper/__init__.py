"""The paper's own algorithms, as it states them."""
