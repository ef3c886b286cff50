"""Matrix differential equations."""
