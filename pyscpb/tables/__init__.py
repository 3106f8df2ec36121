"""Tables as people save them: cells, numbers and the names of columns."""
