"""Layers around the engine: ids of the caller's own, transforms, re-ranking, shards and replicas."""
