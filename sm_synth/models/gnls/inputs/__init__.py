"""The sheets and the reference rows, checked and laid out as a `Problem`."""
