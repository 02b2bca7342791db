"""Places seen before: relocalisation and loop closing."""
