//! The verified slice store: bodies in files, index in sled.
