"""The hot-loop modules that gain from it, compiled for processors with AVX-512."""
