"""The batched engine: the same forms, compiled with sample paths in the SIMD lanes."""
