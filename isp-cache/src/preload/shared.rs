//! What the driver shares with the tasks that face routers and the operator.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use hearth_overlay::PeerId;
use hearth_overlay::preload::Report;
use hearth_store::SliceId;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::catalog::{Asked, Number};
use super::orders::Order;
use super::site::Site;
use super::status::Status;
use super::title::Fetched;
use crate::session_table::AgentSession;

/// Tells whether there was anything to do, or why it could not be done.
pub(super) type Reply = oneshot::Sender<Result<bool, String>>;

pub(super) enum Event {
    Report(Arc<AgentSession>, Report),
    /// The cache has not got what was permitted.
    Lost(Permit),
    Order(Order, Reply),
    Cancel(String, Reply),
    /// For the order of this title and time.
    Fetched(String, i64, Fetched),
}

/// The one slice that a router may take from the node without any check of its viewers.
pub(super) struct Permit {
    pub router: Number,
    pub serial: u64,
    pub id: SliceId,
    pub title: String,
}

pub(super) struct Shared {
    pub site: Site,
    pub events: mpsc::Sender<Event>,
    /// Look-ups since the last step.
    pub asked: Mutex<Vec<Asked>>,
    pub permits: Mutex<HashMap<PeerId, Permit>>,
    pub status: Mutex<Status>,
    pub sent_bytes: AtomicU64,
}

impl Shared {
    pub fn now_ms(&self) -> i64 {
        self.site.delivery.cache().clock.now_ms()
    }
}
