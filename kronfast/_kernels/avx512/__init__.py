"""The hot-loop modules whose sums fill whole registers, compiled for processors with AVX-512."""
