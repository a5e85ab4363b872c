//! The cluster's part of a node's status.

use std::sync::atomic::Ordering::Relaxed;

use hearth_daemon::page::{Html, Tone};
use hearth_daemon::{html, page};
use hearth_gateway::Gateway;
use hearth_http::metrics::Metrics;
use hearth_overlay::PeerId;
use hearth_policy::units::Size;
use serde::Serialize;

use super::planning::{Following, Planner};
use super::store::RedisState;

#[derive(Debug, Serialize)]
struct Listed {
    peer_id: PeerId,
    site: String,
    cache_bytes: u64,
}

#[derive(Debug, Serialize)]
struct Parent {
    site: String,
    /// `up`, `down`, or `loop` if it is refused.
    state: &'static str,
    /// Its share of the misses.
    weight: f64,
    requests: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct ClusterStatus {
    site: String,
    /// `up`, `down`, or `off` if there is none.
    redis: &'static str,
    redis_error: Option<String>,
    site_nodes: u64,
    nodes: Vec<Listed>,
    parents: Vec<Parent>,
    following: Following,
    pins: u64,
    hot_titles: u64,
    advised_cache_bytes: Option<u64>,
    rounds_planned: u64,
    pub relayed_requests: u64,
    #[serde(skip)]
    pub failed_requests: u64,
    fallbacks: u64,
}

impl ClusterStatus {
    pub(super) fn new(planner: &Planner, relay: &Gateway) -> Self {
        let (upstream, client) = (&planner.upstream, &planner.upstream.client);
        let (keys, view) = (planner.config.read().keys.clone(), client.view());
        let (redis, redis_error) = match &*planner.redis_state.borrow() {
            RedisState::None => (if keys.redis.is_some() { "down" } else { "off" }, None),
            RedisState::Up(_) => ("up", None),
            RedisState::Down(reason) => ("down", Some(reason.clone())),
        };
        let weights = upstream.weights.read().clone();
        let weight_of = |name: &String| weights.get(name).copied().unwrap_or(0.0);
        let all_weight: f64 = view.parents.iter().map(|(name, _)| weight_of(name)).sum();
        let parent = |site: &String| {
            let (state, weight) = match view.parents.iter().position(|(name, _)| name == site) {
                Some(_) if all_weight > 0.0 => ("up", weight_of(site) / all_weight),
                Some(nearness) => ("up", f64::from(nearness == 0)),
                None => (if view.refused.contains(site) { "loop" } else { "down" }, 0.0),
            };
            let requests = upstream.requests.lock().get(site).copied().unwrap_or(0);
            Parent { site: site.clone(), state, weight, requests }
        };
        let nodes = view.records.iter().map(|record| Listed {
            peer_id: record.member.peer,
            site: record.site.clone(),
            cache_bytes: record.member.cache_bytes,
        });
        let (relay, pins) = (relay.status(String::new()), upstream.pins.borrow().len() as u64);
        let (parents, plans) = (keys.parents.0.iter().map(parent).collect(), planner.plans.lock());
        Self {
            site: keys.site.clone(),
            redis,
            redis_error,
            site_nodes: view.site.members.len() as u64,
            nodes: nodes.collect(),
            parents,
            following: plans.following,
            pins,
            hot_titles: view.site.hot.len() as u64,
            advised_cache_bytes: plans.site_plan().and_then(|site_plan| site_plan.advised_bytes),
            rounds_planned: plans.made,
            relayed_requests: relay.requests,
            failed_requests: relay.failed_requests,
            fallbacks: client.fallbacks.load(Relaxed),
        }
    }

    pub fn write_metrics(&self, metrics: &mut Metrics) {
        let parents =
            |state| self.parents.iter().filter(|parent| parent.state == state).count() as u64;
        let planned = matches!(self.following, Following::Round | Following::File);
        let asked = self.parents.iter().map(|parent| parent.requests).sum();
        for (name, help, value) in [
            ("cluster_redis_up", "Whether Redis answers", u64::from(self.redis == "up")),
            ("cluster_nodes", "Nodes that are up", self.nodes.len() as u64),
            ("cluster_site_nodes", "Those in this node's site", self.site_nodes),
            ("cluster_plan_current", "Whether the cache follows a plan", planned.into()),
            ("cluster_pins", "Renditions and objects pinned", self.pins),
            ("cluster_hot_titles", "Titles that live on several nodes", self.hot_titles),
            ("cluster_rounds_planned_total", "Rounds that this node planned", self.rounds_planned),
            (
                "cluster_relayed_requests_total",
                "Requests for another node's titles",
                self.relayed_requests,
            ),
            ("cluster_parent_requests_total", "Misses that a parent answered", asked),
            ("cluster_fallbacks_total", "Requests that no other node answered", self.fallbacks),
        ] {
            metrics.add(name, help, value);
        }
        let states = ["up", "down", "loop"].map(|state| (state, parents(state)));
        metrics.labelled("cluster_parents", "Parent sites", "state", &states);
    }

    /// Its section of the status page.
    pub fn section(&self) -> Html {
        let trouble =
            self.redis_error.iter().map(|reason| Tone::Warn.notice("Redis is down", reason));
        let row = |node: &Listed| {
            let part = match self.parents.iter().find(|parent| parent.site == node.site) {
                _ if node.site == self.site => html!("This site"),
                Some(parent) if parent.state == "loop" => Tone::Warn.word("Refused: a loop"),
                Some(parent) => {
                    html!("Parent, {} of misses", page::percent((parent.weight * 1e3) as u64, 1000))
                }
                None => html!(""),
            };
            [
                page::title(&node.peer_id.to_string()),
                html!("{}", node.site),
                html!("{}", Size(node.cache_bytes)),
                part,
            ]
        };
        let rule = match self.following {
            Following::Lru => "what was used last",
            Following::Lfu => "what it is asked for most",
            Following::Round => "what this round's plan gives it",
            Following::File => "what the plan file gives it",
        };
        let table = page::table(
            ["Node", "Site", "Cache", "Part"],
            self.nodes.iter().map(row),
            "No other node is known.",
        );
        let content = html!(
            "{}{}<p class=soft>This node keeps {}.</p>",
            trouble.collect::<Html>(),
            table,
            rule
        );
        page::section("Cluster", content)
    }
}
