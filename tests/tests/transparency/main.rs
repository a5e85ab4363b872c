//! A viewer gets through Hearth what the origin would have given that viewer.
//!
//! These tests look only at what viewers get and at what the origin sees. The test in `long` is the
//! long form; `docs/security.md` tells how to run it.

mod bodies;
mod checks;
mod connections;
mod credentials;
mod differential;
mod lifetimes;
mod long;
mod lookalikes;
mod origin_load;
mod purges;
mod readers;
mod redirects;
mod restarts;
mod stage;
mod standards;
