"""From stored values to what is seen: ranges, bands, colour profiles and Lab."""
