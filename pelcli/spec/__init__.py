"""The YAML file as typed, validated objects."""
