"""One file for each family of filters: its parameters, equation, paper and presets."""
