//! Models of the cache.
