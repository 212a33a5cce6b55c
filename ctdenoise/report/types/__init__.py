"""What each command reports. `report.schema.json` is made from these types."""
