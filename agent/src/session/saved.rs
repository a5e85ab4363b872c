//! What an agent remembers of its ISP node, so that it can play while that node is down.

use std::path::PathBuf;

use hearth_http::tasks::blocking;
use hearth_overlay::PeerId;
use hearth_overlay::message::Settings;
use hearth_overlay::site::{Member, Site};
use hearth_store::state_file;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::Config;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Remembered {
    isp: PeerId,
    settings: Settings,
    purged_through_ms: i64,
    /// The configured node through which `isp` was learnt, if it is another of a cluster.
    #[serde(default)]
    vouched_by: Option<PeerId>,
    /// The nodes of its site, any of which will do after a restart.
    #[serde(default)]
    members: Vec<Member>,
    #[serde(default)]
    neighbourhood: u64,
}

impl Remembered {
    fn vouched_by(&self) -> PeerId {
        self.vouched_by.unwrap_or(self.isp)
    }
}

pub(crate) struct SavedState {
    path: PathBuf,
    remembered: Mutex<Option<Remembered>>,
    /// What is on disk. Held while writing, which keeps writes in order.
    saved: tokio::sync::Mutex<Option<Remembered>>,
}

impl SavedState {
    pub fn load(config: &Config) -> Self {
        let path = config.file.data_dir.join("isp");
        // Without it the agent only has to hear from its ISP node first.
        let saved = state_file::load::<Remembered>(&path).ok().flatten();
        let saved = saved.filter(|saved| {
            config.file.isp.0.iter().any(|address| address.peer == saved.vouched_by())
        });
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

    pub fn vouched_by(&self) -> Option<PeerId> {
        self.remembered.lock().as_ref().map(Remembered::vouched_by)
    }

    pub fn site(&self) -> Site {
        let members = self.remembered.lock().as_ref().map(|remembered| remembered.members.clone());
        Site { members: members.unwrap_or_default(), hot: Vec::new() }.bounded()
    }

    pub fn neighbourhood(&self) -> u64 {
        self.remembered.lock().as_ref().map_or(0, |remembered| remembered.neighbourhood)
    }

    /// Records that a session with `isp` has begun.
    pub fn set_node(&self, isp: PeerId, vouched_by: PeerId, settings: Settings) {
        let (purged_through_ms, neighbourhood) =
            (self.purged_through_ms(isp), self.neighbourhood());
        let (members, vouched_by) = (self.site().members, Some(vouched_by).filter(|by| *by != isp));
        *self.remembered.lock() = Some(Remembered {
            isp,
            settings,
            purged_through_ms,
            vouched_by,
            members,
            neighbourhood,
        });
    }

    pub fn set_settings(&self, settings: Settings) {
        self.change(|remembered| remembered.settings = settings);
    }

    pub fn set_members(&self, members: Vec<Member>) {
        self.change(|remembered| remembered.members = members);
    }

    pub fn set_neighbourhood(&self, key: u64) {
        self.change(|remembered| remembered.neighbourhood = key);
    }

    pub fn set_purged_through(&self, at_ms: i64) {
        self.change(|remembered| remembered.purged_through_ms = at_ms);
    }

    fn change(&self, change: impl FnOnce(&mut Remembered)) {
        if let Some(remembered) = &mut *self.remembered.lock() {
            change(remembered);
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
