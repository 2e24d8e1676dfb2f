"""One reader for each layout of data set, and `detection`, which chooses among them."""
