//! The libp2p overlay: links, messages and verified transfer.
//!
//! A link is libp2p's TCP, noise and yamux, driven directly and not through a `Swarm`. The daemons
//! can then refuse an address before any handshake, bound yamux's windows, and never lose a stream
//! to a full queue.

pub mod address;
pub mod frame;
pub mod grant;
pub mod identity;
pub mod link;
pub mod message;
pub mod pool;
pub mod preload;
pub mod site;
mod socket;
pub mod transfer;

pub use libp2p::PeerId;
pub use libp2p::identity::Keypair;
