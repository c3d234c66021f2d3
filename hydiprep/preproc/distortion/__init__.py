"""The off-resonance field, from opposite phase encodings or a gradient-echo map."""
