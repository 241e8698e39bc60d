"""Counterparts of FAISS's id maps, transforms, re-ranking, shards and replicas."""
