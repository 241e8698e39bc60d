"""The index without FAISS's manners."""
