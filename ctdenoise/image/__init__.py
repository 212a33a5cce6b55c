"""An image, in memory or on demand, and its place in space."""
