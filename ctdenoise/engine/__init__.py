"""The one way that any image is filtered, from a file or an array."""
