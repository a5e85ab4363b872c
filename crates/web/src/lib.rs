//! The HTTP cache, configuration and status that both daemons share.
