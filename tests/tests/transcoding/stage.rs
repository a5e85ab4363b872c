//! A film at an origin whose answers a test can change, behind a node that transcodes.

use std::sync::{Arc, RwLock};

use hearth_tests::film::{Film, LOW, TOP};
use hearth_tests::{Answer, Asked, Reply, ScriptedOrigin, Signal, Site, count, eventually, get};

/// Work is free, and no job is too slow for a busy machine.
const CONFIG: &str = "startup = '30s'\norigins.demo.transcode = true\n\
    transcoding = { cpu_price = 0, deadline = '100s', time_limit = '100s', workers = 2 }";

type Change = Box<dyn Fn(&Asked, Answer) -> Answer + Send + Sync>;

pub struct Stage {
    pub film: Film,
    pub origin: ScriptedOrigin,
    pub site: Site,
    change: Arc<RwLock<Change>>,
}

pub fn is_derived(reply: &Reply) -> bool {
    reply.header("etag").starts_with("\"hearth-")
}

/// Whether it is for a media segment of the low rung.
pub fn is_low(asked: &Asked) -> bool {
    asked.path.starts_with("/0") && !asked.path.contains("in")
}

fn merge(table: &mut toml::Table, changes: toml::Table) {
    for (key, change) in changes {
        match (table.get_mut(&key).and_then(toml::Value::as_table_mut), change) {
            (Some(inner), toml::Value::Table(change)) => merge(inner, change),
            (_, change) => drop(table.insert(key, change)),
        }
    }
}

impl Stage {
    /// `config` is TOML for the node. No request has been made yet.
    pub async fn unopened(film: Film, config: &str) -> Self {
        let change = Arc::new(RwLock::new(Box::new(|_: &Asked, answer| answer) as Change));
        let (folder, script) = (film.folder.clone(), change.clone());
        let origin = ScriptedOrigin::start(move |asked| {
            script.read().unwrap()(asked, Answer::file(&folder, &asked.path).tagged())
        });
        let mut all = CONFIG.parse().unwrap();
        merge(&mut all, config.parse().unwrap());
        let site = Site::start(&origin.url("/"), &all.to_string()).await;
        Self { film, origin, site, change }
    }

    /// The same, with the manifests read.
    pub async fn start(film: Film, config: &str) -> Self {
        let stage = Self::unopened(film, config).await;
        stage.read_manifests("").await;
        stage
    }

    /// The same, with `segments` of the top rung cached and the low rung studied on the first.
    pub async fn studied(film: Film, config: &str, segments: usize) -> Self {
        let stage = Self::start(film, config).await;
        stage.cache_top(0..segments).await;
        stage.study(0).await;
        assert_eq!(stage.count("rungs.derivable").await, 1);
        stage
    }

    pub async fn read_manifests(&self, query: &str) {
        for path in self.film.manifests() {
            self.get(&format!("{path}{query}")).await;
        }
    }

    pub async fn cache_top(&self, segments: impl IntoIterator<Item = usize>) {
        for index in segments {
            self.get(&self.film.segment(TOP, index)).await;
        }
    }

    /// Asks for a first segment of the low rung, and waits for the verdict on it.
    pub async fn study(&self, index: usize) {
        assert!(!is_derived(&self.low(index).await));
        eventually("the study ends", async || self.count("rungs.studying").await == 0).await;
    }

    /// Has the origin pass each answer through `change` from now on.
    pub fn change_answers(
        &self,
        change: impl Fn(&Asked, Answer) -> Answer + Send + Sync + 'static,
    ) {
        *self.change.write().unwrap() = Box::new(change);
    }

    /// Changes a key of `[transcoding]` in the running node.
    pub async fn reload(&mut self, key: &str, value: impl Into<toml::Value>) {
        let reloads = self.site.isp.log().matches("reloaded").count();
        self.site.isp.set(&format!("transcoding.{key}"), value).run("id").unwrap();
        self.site.isp.signal(Signal::HUP).unwrap();
        let isp = &self.site.isp;
        eventually("it reloads", async || isp.log().matches("reloaded").count() > reloads).await;
    }

    /// A successful GET at the node.
    pub async fn get(&self, path: &str) -> Reply {
        let reply = get(&self.site.isp_url(path)).await;
        assert_eq!(reply.status, 200, "{path}: {}", reply.text());
        reply
    }

    pub async fn low(&self, index: usize) -> Reply {
        self.get(&self.film.segment(LOW, index)).await
    }

    /// A count in the status's `transcoding`.
    pub async fn count(&self, key: &str) -> u64 {
        count(&self.site.isp, &format!("transcoding.{key}")).await
    }

    pub async fn status(&self) -> serde_json::Value {
        self.site.isp.status().await.unwrap()["transcoding"].clone()
    }

    /// How often the origin was asked for all of `path`.
    pub fn fetches(&self, path: &str) -> usize {
        let whole = |asked: &Asked| asked.method == "GET" && asked.header("range").is_empty();
        self.origin.asked().iter().filter(|asked| asked.path == path && whole(asked)).count()
    }
}
