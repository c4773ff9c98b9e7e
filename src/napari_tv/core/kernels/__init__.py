"""All that is compiled."""
