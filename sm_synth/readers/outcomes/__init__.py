"""Tables of many outcomes: decided on a sample by the usual reader, and applied to arrays."""
