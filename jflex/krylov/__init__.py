"""The basis buffer, the two flexible processes and the projected problem."""
