"""All that imitates FAISS."""
