//! What an agent remembers of its ISP node, so that it can play while that node is down.

use std::path::PathBuf;

use hearth_overlay::PeerId;
use hearth_overlay::message::Settings;
use hearth_store::state_file;
use hearth_web::daemon::blocking;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::Config;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Remembered {
    isp: PeerId,
    settings: Settings,
    purged_through_ms: i64,
}

pub(crate) struct Memory {
    path: PathBuf,
    remembered: Mutex<Option<Remembered>>,
    /// What is on disk. Held while writing, which keeps writes in order.
    saved: tokio::sync::Mutex<Option<Remembered>>,
}

impl Memory {
    pub fn load(config: &Config) -> Self {
        let path = config.file.data_dir.join("isp");
        // Without it the agent only has to hear from its ISP node first.
        let saved = state_file::load::<Remembered>(&path).ok().flatten();
        let saved =
            saved.filter(|saved| config.file.isp.0.iter().any(|address| address.peer == saved.isp));
        Self { path, remembered: Mutex::new(saved.clone()), saved: saved.into() }
    }

    pub fn settings(&self) -> Option<Settings> {
        self.remembered.lock().as_ref().map(|remembered| remembered.settings.clone())
    }

    /// The time of the last purge of `isp` that has been carried out.
    pub fn purged_through_ms(&self, isp: PeerId) -> i64 {
        let remembered = self.remembered.lock();
        remembered
            .as_ref()
            .filter(|remembered| remembered.isp == isp)
            .map_or(0, |remembered| remembered.purged_through_ms)
    }

    pub fn set_settings(&self, isp: PeerId, settings: Settings) {
        let purged_through_ms = self.purged_through_ms(isp);
        *self.remembered.lock() = Some(Remembered { isp, settings, purged_through_ms });
    }

    pub fn set_purged_through(&self, at_ms: i64) {
        if let Some(remembered) = &mut *self.remembered.lock() {
            remembered.purged_through_ms = at_ms;
        }
    }

    /// Writes the file if anything has changed.
    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let (path, remembered) = (self.path.clone(), self.remembered.lock().clone());
        let Some(remembered) = remembered.filter(|remembered| Some(remembered) != saved.as_ref())
        else {
            return;
        };
        match blocking(move || state_file::save(&path, &remembered).map(|()| remembered)).await {
            Some(Ok(written)) => *saved = Some(written),
            Some(Err(error)) => tracing::debug!(%error, "cannot save the ISP's settings"),
            None => {}
        }
    }
}
