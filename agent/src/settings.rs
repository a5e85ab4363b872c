//! The operator's settings, as the ISP node last sent them.

use std::net::IpAddr;
use std::sync::Arc;

use hearth_overlay::message::Settings;
use parking_lot::RwLock;

/// Clones see the same settings.
#[derive(Clone, Default)]
pub(crate) struct SharedSettings(Arc<RwLock<Option<Arc<Settings>>>>);

impl SharedSettings {
    /// `None` until an ISP node has been heard from, in this run or an earlier one.
    pub fn get(&self) -> Option<Arc<Settings>> {
        self.0.read().clone()
    }

    pub fn set(&self, settings: Settings) {
        *self.0.write() = Some(Arc::new(settings));
    }

    pub fn is_in_the_as(&self, address: IpAddr) -> bool {
        self.get().is_some_and(|settings| settings.networks.contains(address))
    }
}
