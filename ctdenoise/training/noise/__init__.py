"""Train the network that measures noise, on scenes whose noise is known."""
