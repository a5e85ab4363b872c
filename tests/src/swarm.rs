//! An origin that has every file, and agents that hold and share them.

use bytes::Bytes;

use crate::*;

/// The size of each of [`catalogue`]'s two-second segments: 1 Mbit/s.
pub const SEGMENT: usize = 250_000;

/// What [`catalogue`] serves at `path`. `/NAME-SIZE.bin` has that size, and `/NAME/N.ts` is a segment.
pub fn body_of(path: &str) -> Bytes {
    let size = path.strip_suffix(".bin").and_then(|name| name.rsplit('-').next()?.parse().ok());
    let seed = path.bytes().fold(0u64, |seed, byte| seed.wrapping_mul(131) ^ u64::from(byte));
    random_body(seed, size.unwrap_or(SEGMENT))
}

/// An origin that has every file, and a playlist of 20 segments at each `/NAME/index.m3u8`.
pub fn catalogue() -> Origin {
    let content = |request: &http::request::Parts| {
        let path = request.uri.path();
        if !path.ends_with("index.m3u8") {
            return Some(Resource::file(path, body_of(path)));
        }
        let segments: String = (0..20).map(|at| format!("#EXTINF:2,\n{at}.ts\n")).collect();
        Some(Resource::file(
            path,
            format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST\n"),
        ))
    };
    Origin::start(content).unwrap()
}

/// Fetches a path of [`catalogue`] through an agent, and checks the bytes.
pub async fn fetch(site: &Site, agent: usize, path: &str) -> Reply {
    let reply = get(&site.url(agent, path)).await;
    assert_eq!(reply.status, 200, "{path}: {}", reply.text());
    assert!(path.ends_with(".m3u8") || reply.body == body_of(path), "{path} has wrong bytes");
    reply
}

/// Waits until the tracker knows all that the agent has just fetched, `slices` in all.
pub async fn wait_announced(site: &mut Site, agent: usize, slices: u64) {
    let stored = |status: &Status| status["cache"]["slices"].as_u64() >= Some(slices);
    site.agents[agent].wait_for("store its slices", stored).await.unwrap();
    // Messages keep their order, so the announcements are in once a later look-up is answered.
    let probe = get_with(&site.url(agent, "/probe-16.bin"), &[]).await;
    assert!(probe.status == 200 || probe.status == 404);
}

/// Adds an agent that holds `path`, and returns its index.
pub async fn add_holder(site: &mut Site, changes: &str, path: &str) -> usize {
    let holder = site.add_agent(changes).await;
    let slices = fetch(site, holder, path).await.body.len().div_ceil(SLICE);
    wait_announced(site, holder, slices as u64).await;
    holder
}

/// Starts an ISP node and holders of `path` with these uploads. They fetch it before they can serve each other.
pub async fn site_with_holders(
    origin: &Origin,
    changes: &str,
    uploads: &[&str],
    path: &str,
) -> Site {
    let mut site = Site::start(&origin.url("/"), changes).await;
    for _ in uploads {
        add_holder(&mut site, "upload = '1gbit'", path).await;
    }
    set_uploads(&mut site, uploads).await;
    site
}

/// Restarts the first agents with these uploads, which also zeroes their counters.
pub async fn set_uploads(site: &mut Site, uploads: &[&str]) {
    for (holder, upload) in site.agents.iter_mut().zip(uploads) {
        holder.set("upload", *upload).restart().await.unwrap();
        let ready = |status: &Status| {
            status["connected"] == true && status["sharing"]["reachable"].is_boolean()
        };
        holder.wait_for("connect", ready).await.unwrap();
    }
}

/// The part of an agent's bytes that came from `tier`.
pub async fn share_of(agent: &Daemon, tier: &str) -> f64 {
    let bytes = &agent.status().await.unwrap()["bytes"];
    let total: f64 = bytes.as_object().unwrap().values().filter_map(|count| count.as_f64()).sum();
    bytes[tier].as_f64().unwrap() / total
}
