"""From checked data to the `Problem` that methods and rules are given."""
