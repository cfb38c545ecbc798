"""The variables of a running model: their one table, and the C that is made from it."""
