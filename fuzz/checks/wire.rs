//! One message of the overlay, read as each kind in turn.

use futures::FutureExt;
use hearth_overlay::frame::{self, MAX_FROM_AGENT};
use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_overlay::transfer::{Answer, SliceRequest};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn message(body: &[u8]) {
    // As it comes, the length is mostly wrong.
    receive::<ToTracker>(body);
    let framed = [&(body.len() as u32).to_be_bytes(), body].concat();
    relay::<ToTracker>(&framed);
    relay::<ToAgent>(&framed);
    relay::<SliceRequest>(&framed);
    relay::<Answer>(&framed);
    if let Some(ToAgent::Site(site)) = receive(&framed) {
        let site = site.bounded();
        let (order, copies) = site.holders(site.hot.first().map_or(0, |hot| hot.0));
        assert!(copies <= order.len() && order.len() == site.members.len());
    }
}

fn receive<T: DeserializeOwned>(mut wire: &[u8]) -> Option<T> {
    frame::receive(&mut wire, MAX_FROM_AGENT).now_or_never()?.ok()?
}

/// The tracker passes parts of one agent's messages on to another, which must be able to read them.
fn relay<T: DeserializeOwned + Serialize>(wire: &[u8]) {
    let Some(message) = receive::<T>(wire) else { return };
    let mut sent = Vec::new();
    frame::send(&mut sent, &message).now_or_never().unwrap().unwrap();
    assert!(sent.len() > MAX_FROM_AGENT || receive::<T>(&sent).is_some());
}
