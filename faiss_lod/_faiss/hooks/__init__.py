"""How the index joins FAISS: factory strings, reading and writing, and its free functions."""
