"""The hot-loop modules, compiled for processors with AVX2 and FMA."""
