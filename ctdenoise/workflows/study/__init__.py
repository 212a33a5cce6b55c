"""A blinded reader study, after Mendrik, Section IV-C."""
