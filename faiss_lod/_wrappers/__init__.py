"""Python counterparts of the FAISS wrappers, whose C++ cannot hold our index."""
