"""Images to vectors: backbones, batching and the cache."""
