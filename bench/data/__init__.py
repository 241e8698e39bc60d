"""Makes the benchmarks' data sets from their public sources. It imports neither FAISS nor the index."""
