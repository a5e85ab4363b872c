//! What the nodes keep in Redis, and the connection to it. `docs/cluster.md` lists the keys.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hearth_overlay::PeerId;
use hearth_store::Purge;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, TlsCertificates, pipe};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::config::ClusterConfig;
use super::demand::Report;
use super::round::{HotTitles, SitePlan};
use super::view::NodeRecord;
use crate::purges::MAX_PURGES;

/// A node whose record is older than this is down.
pub(super) const RECORD_TTL: Duration = Duration::from_secs(5);

const REDIS_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a node publishes its record and looks at the others'.
pub(super) const SYNC_INTERVAL: Duration = Duration::from_millis(500);

/// The state of a node's connection to Redis.
#[derive(Clone, Default)]
pub(super) enum RedisState {
    /// It has not tried yet, or has no Redis.
    #[default]
    None,
    Up(ClusterStore),
    Down(String),
}

/// A connection to the cluster's keys.
#[derive(Clone)]
pub(super) struct ClusterStore {
    connection: MultiplexedConnection,
    prefix: String,
}

/// One reading of the cluster store.
pub(super) struct Snapshot {
    /// Redis's time.
    pub now_ms: u64,
    /// The records of the nodes that are up.
    pub records: Vec<NodeRecord>,
    /// Change whenever the purges or the plan do.
    pub purges_stamp: Option<u64>,
    pub plan_stamp: Option<u64>,
}

fn json(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}

/// What a later release wrote, and this one cannot read, is passed over.
fn parsed<T: DeserializeOwned>(text: &[u8]) -> Option<T> {
    serde_json::from_slice(text).ok()
}

fn new_stamp() -> Result<u64> {
    getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))
}

async fn open(url: &url::Url, ca_pem: &Option<Vec<u8>>) -> Result<MultiplexedConnection> {
    let client = match ca_pem {
        Some(_) if matches!(url.scheme(), "rediss" | "valkeys") => {
            let certificates = TlsCertificates { client_tls: None, root_cert: ca_pem.clone() };
            Client::build_with_tls(url.as_str(), certificates)?
        }
        _ => Client::open(url.as_str())?,
    };
    let timeouts = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(REDIS_TIMEOUT))
        .set_response_timeout(Some(REDIS_TIMEOUT));
    Ok(client.get_multiplexed_async_connection_with_config(&timeouts).await?)
}

/// `url` with its host, which names a master, replaced by where `sentinel` says that master is.
async fn master(url: &url::Url, sentinel: &url::Url, ca_pem: &Option<Vec<u8>>) -> Result<url::Url> {
    let mut question = redis::cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(url.host_str().unwrap_or_default());
    let found: Option<(String, u16)> =
        question.query_async(&mut open(sentinel, ca_pem).await?).await?;
    let (host, port) = found.context("it knows no master named like the host in `redis`")?;
    let mut url = url.clone();
    url.set_host(Some(&if host.contains(':') { format!("[{host}]") } else { host }))?;
    url.set_port(Some(port)).map_err(|()| anyhow!("`redis` cannot have a port"))?;
    Ok(url)
}

impl ClusterStore {
    pub async fn connect(config: &ClusterConfig) -> Result<Self> {
        #[allow(deprecated, reason = "ring is the provider that the daemons use")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let url = &config.keys.redis.as_ref().context("`redis` is not set")?.0;
        let prefix = format!("hearth:1:{}", config.keys.asn);
        let mut outcome = None;
        for sentinel in &config.keys.sentinels.0 {
            let through = async {
                let url = master(url, &sentinel.0, &config.ca_pem)
                    .await
                    .map_err(|error| anyhow!("Sentinel: {error}"))?;
                let mut connection = open(&url, &config.ca_pem).await?;
                // A Sentinel that has been cut off may name a master that has since been replaced.
                let role: Vec<redis::Value> =
                    redis::cmd("ROLE").query_async(&mut connection).await?;
                let role =
                    role.into_iter().next().and_then(|role| String::from_redis_value(role).ok());
                anyhow::ensure!(role.as_deref() == Some("master"), "Sentinel names a replica");
                Ok(connection)
            };
            if outcome.insert(through.await).is_ok() {
                break;
            }
        }
        let connection = match outcome {
            Some(outcome) => outcome?,
            None => open(url, &config.ca_pem).await?,
        };
        Ok(Self { connection, prefix })
    }

    fn key(&self, name: impl std::fmt::Display) -> String {
        format!("{}:{name}", self.prefix)
    }

    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T> {
        Ok(commands.query_async(&mut self.connection.clone()).await?)
    }

    pub async fn snapshot(&self) -> Result<Snapshot> {
        type Found = ((u64, u64), HashMap<String, Vec<u8>>, Option<u64>, Option<u64>);
        let mut look = pipe();
        look.cmd("TIME").hgetall(self.key("nodes")).get(self.key("purges-stamp"));
        let ((seconds, micros), entries, purges_stamp, plan_stamp): Found =
            self.run(look.hget(self.key("plan"), "stamp")).await?;
        let now_ms = seconds.saturating_mul(1000).saturating_add(micros / 1000);
        let mut records = Vec::new();
        for (peer, entry) in entries {
            match parsed::<(u64, NodeRecord)>(&entry) {
                Some((at_ms, record))
                    if now_ms.abs_diff(at_ms) <= RECORD_TTL.as_millis() as u64 =>
                {
                    records.push(record)
                }
                Some(_) => self.run(pipe().hdel(self.key("nodes"), peer).ignore()).await?,
                None => {}
            }
        }
        Ok(Snapshot { now_ms, records, purges_stamp, plan_stamp })
    }

    pub async fn publish(&self, record: &NodeRecord, now_ms: u64) -> Result<()> {
        let peer = record.member.peer.to_string();
        self.run(pipe().hset(self.key("nodes"), peer, json(&(now_ms, record))?).ignore()).await
    }

    pub async fn withdraw(&self, peer: PeerId) -> Result<()> {
        self.run(pipe().hdel(self.key("nodes"), peer.to_string()).ignore()).await
    }

    /// The latest purge of each scope, oldest first. One of an unknown scope covers everything.
    pub async fn purges(&self) -> Result<Vec<Purge>> {
        let (entries,): (Vec<(Vec<u8>, f64)>,) =
            self.run(pipe().zrange_withscores(self.key("purges"), 0, -1)).await?;
        let purge = |(scope, at_ms): (Vec<u8>, f64)| Purge {
            scope: parsed(&scope).unwrap_or_default(),
            at_ms: at_ms as i64,
        };
        Ok(entries.into_iter().map(purge).collect())
    }

    pub async fn add_purges(&self, purges: &[Purge]) -> Result<()> {
        let (mut add, key) = (pipe(), self.key("purges"));
        add.atomic();
        for purge in purges {
            add.cmd("ZADD").arg(&key).arg("GT").arg(purge.at_ms).arg(json(&purge.scope)?).ignore();
        }
        add.zremrangebyrank(&key, 0, -(MAX_PURGES as isize) - 1).ignore();
        self.run(add.set(self.key("purges-stamp"), new_stamp()?).ignore()).await
    }

    pub async fn post_report(&self, peer: PeerId, report: &Report, life: Duration) -> Result<()> {
        let key = self.key(format_args!("demand:{peer}"));
        self.run(pipe().pset_ex(key, json(report)?, life.as_millis() as u64).ignore()).await
    }

    /// One at a time, since a report can be a few megabytes.
    pub async fn reports(&self, records: &[NodeRecord]) -> Result<Vec<Report>> {
        let mut reports = Vec::new();
        for record in records {
            let key = self.key(format_args!("demand:{}", record.member.peer));
            let (report,): (Option<Vec<u8>>,) = self.run(pipe().get(key)).await?;
            reports.extend(hearth_http::tasks::blocking(move || parsed(&report?)).await.flatten());
        }
        Ok(reports)
    }

    /// Whether this node is the one that plans the round which now begins.
    pub async fn claim_round(&self, peer: PeerId, round: Duration) -> Result<bool> {
        let mut claim = pipe();
        claim.cmd("SET").arg(self.key("planner")).arg(peer.to_string());
        let (claimed,): (Option<String>,) =
            self.run(claim.arg("NX").arg("PX").arg(round.as_millis() as u64)).await?;
        Ok(claimed.is_some())
    }

    pub async fn post_plan(
        &self,
        site_plan: &[(String, SitePlan)],
        hot: &HotTitles,
        life: Duration,
    ) -> Result<()> {
        let (mut post, key) = (pipe(), self.key("plan"));
        post.atomic().del(&key).ignore();
        for (site, site_plan) in site_plan {
            post.hset(&key, format!("site:{site}"), json(site_plan)?).ignore();
        }
        post.hset(&key, "hot", json(hot)?).ignore().hset(&key, "stamp", new_stamp()?).ignore();
        self.run(post.pexpire(&key, life.as_millis() as i64).ignore()).await
    }

    /// The plan's part for `site`, its hot titles, and how long it still holds.
    pub async fn plan(&self, site: &str) -> Result<(Option<SitePlan>, HotTitles, Duration)> {
        let (mut read, key) = (pipe(), self.key("plan"));
        read.atomic().hget(&key, format!("site:{site}")).hget(&key, "hot").pttl(&key);
        let (site_plan, hot, left_ms): (Option<Vec<u8>>, Option<Vec<u8>>, i64) =
            self.run(&read).await?;
        let left = Duration::from_millis(left_ms.clamp(0, 1 << 32) as u64);
        Ok((
            site_plan.and_then(|text| parsed(&text)),
            hot.and_then(|text| parsed(&text)).unwrap_or_default(),
            left,
        ))
    }
}
