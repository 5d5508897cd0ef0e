"""Finding a table's time, and putting signals on one clock."""
