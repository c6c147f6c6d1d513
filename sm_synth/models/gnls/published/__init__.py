"""The published equations by themselves: computed as printed, and measured on rows."""
