"""What a study's own model would estimate if the full model were true."""
