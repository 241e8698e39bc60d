"""IndexIVFLODMSQ, and the FAISS surface that it shares with its wrappers."""
