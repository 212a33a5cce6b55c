"""The typed JSON documents, their schema, and CSV."""
