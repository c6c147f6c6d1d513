"""The mixed model of independent blocks, on which every fit across studies runs."""
