//! The terms on which a router holds slices for others: when, in how much room, and after whom.

mod hours;
mod room;
mod yielding;

pub use hours::Hours;
pub use room::Placed;
pub use yielding::Yielding;
