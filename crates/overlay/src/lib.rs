//! The libp2p overlay: links, messages and verified transfer.
