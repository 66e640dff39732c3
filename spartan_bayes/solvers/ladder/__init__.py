"""The likelihood of a `Ladder` in closed form, without a table for each of its rungs."""
