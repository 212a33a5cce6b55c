"""JSON, CSV, pictures and pages."""
