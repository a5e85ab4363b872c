//! Which node of several takes a title, a router or a miss: rendezvous hashing.
//!
//! Routers and nodes of different releases must agree, so the hashes here are part of the protocol.

use std::net::IpAddr;

const SEGMENT_EXTENSIONS: [&str; 7] = ["aac", "ac3", "cmfa", "cmfv", "m4s", "ts", "vtt"];

/// Names that packagers give every title's manifest, so that the folder tells titles apart.
const COMMON_STEMS: [&str; 7] =
    ["index", "main", "manifest", "master", "playlist", "stream", "video"];

const RENDITION_FOLDERS: [&str; 6] = ["audio", "high", "low", "medium", "mid", "video"];

/// A hash that is the same on every machine and in every release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    let fnv = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, fnv))
}

fn mix(mut value: u64) -> u64 {
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// A cache key's folder, the stem of its file's name, and its extension.
fn parts(key: &str) -> (&str, &str, &str) {
    let path = key.split(['?', '#']).next().unwrap_or(key);
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    (folder, stem, extension)
}

fn is_one_of(word: &str, words: &[&str]) -> bool {
    words.iter().any(|other| word.eq_ignore_ascii_case(other))
}

/// Whether the key is named like an HLS or DASH manifest.
pub fn is_manifest(key: &str) -> bool {
    is_one_of(parts(key).2, &["m3u8", "mpd"])
}

/// What a title is placed by. `key` is its top manifest's if that is known, or else the object's.
/// In the usual layouts both give the same, so a node that never saw the manifest still agrees.
pub fn of_title(key: &str) -> u64 {
    let (mut folder, stem, extension) = parts(key);
    let by_folder = is_one_of(extension, &SEGMENT_EXTENSIONS)
        || is_manifest(key) && is_one_of(stem, &COMMON_STEMS) && !key.contains('?');
    while let Some((above, name)) = folder.rsplit_once('/')
        && is_rendition_folder(name)
    {
        folder = above;
    }
    // What lies at an origin's root shares nothing by that.
    stable_hash(if by_folder && folder.contains('/') { folder } else { key }.as_bytes())
}

fn is_rendition_folder(name: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_one_of(name, &RENDITION_FOLDERS)
        || name.strip_suffix(['p', 'k']).is_some_and(is_number)
        || name.split_once('x').is_some_and(|(width, height)| is_number(width) && is_number(height))
}

/// A cache key less the suffix that tells the variants of a `Vary` apart.
pub fn without_variant(key: &str) -> &str {
    key.split('#').next().unwrap_or(key)
}

/// What demand is counted and pinned by: a segment's key less its number, or a file's key.
pub fn of_rendition(key: &str) -> u64 {
    let key = without_variant(key);
    let (folder, stem, extension) = parts(key);
    let is_digit = |c: char| c.is_ascii_digit();
    match stem.rfind(is_digit).filter(|_| is_one_of(extension, &SEGMENT_EXTENSIONS)) {
        Some(last) => {
            let before = stem[..=last].trim_end_matches(is_digit);
            stable_hash([folder, before, &stem[last + 1..], extension].join("\n").as_bytes())
        }
        None => stable_hash(key.as_bytes()),
    }
}

/// What a router's tracker is chosen by: its /24 or /48, so that neighbours meet at one.
pub fn of_neighbourhood(address: IpAddr) -> u64 {
    match address.to_canonical() {
        IpAddr::V4(address) => stable_hash(&address.octets()[..3]),
        IpAddr::V6(address) => stable_hash(&address.octets()[..6]),
    }
}

/// `candidates` in their order for `key`. Each comes first in proportion to its weight, and is known by
/// its hashed name. Adding or removing one leaves the others' order alone.
pub fn ranked<T>(
    candidates: impl IntoIterator<Item = T>,
    key: u64,
    name_and_weight: impl Fn(&T) -> (u64, f64),
) -> Vec<T> {
    let wait = |candidate: T| {
        let (name, weight) = name_and_weight(&candidate);
        let uniform = ((mix(key ^ name) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        (-uniform.ln() / weight.max(0.0), candidate)
    };
    let mut waits: Vec<_> = candidates.into_iter().map(wait).collect();
    waits.sort_by(|a, b| a.0.total_cmp(&b.0));
    waits.into_iter().map(|(_, candidate)| candidate).collect()
}

/// On how many of `nodes` a title lives when it is sent at `rate`, and one node should send `most`.
pub fn copies(rate: f64, most: f64, nodes: usize) -> usize {
    ((rate / most.max(1.0)).ceil() as usize).min(nodes).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners(weights: &[f64]) -> Vec<usize> {
        let name_and_weight = |node: &usize| (stable_hash(&node.to_le_bytes()), weights[*node]);
        let owner = |title| {
            ranked(0..weights.len(), of_title(&format!("o/{title}.mp4")), name_and_weight)[0]
        };
        (0..10_000).map(owner).collect()
    }

    #[test]
    fn a_new_node_takes_its_share_and_nothing_else_moves() {
        let (before, after) = (owners(&[1.0, 1.0, 1.0]), owners(&[1.0, 1.0, 1.0, 2.0]));
        let moved: Vec<_> = before.iter().zip(&after).filter(|(old, new)| old != new).collect();
        assert!(moved.iter().all(|(_, new)| **new == 3));
        assert!((3800..4200).contains(&moved.len()), "{}", moved.len());
        assert!(owners(&[0.0, 1.0]).iter().all(|owner| *owner == 1));
    }

    #[test]
    fn a_title_is_placed_alike_with_and_without_its_manifest() {
        for key in ["o/film/5.ts", "o/film/720p/index.m3u8", "o/film/video/1280x720/7.m4s?v=1"] {
            assert_eq!(of_title(key), of_title("o/film/master.m3u8"), "{key}");
        }
        for (a, b) in [
            ("o/films/a.m3u8", "o/films/b.m3u8"),
            ("o/films/a.mp4", "o/films/b.mp4"),
            ("o/live/1/index.m3u8", "o/live/2/index.m3u8"),
            ("o/hls/master.m3u8?id=1", "o/hls/master.m3u8?id=2"),
            ("o/a.ts", "o/b.ts"),
        ] {
            assert_ne!(of_title(a), of_title(b), "{a}");
        }
    }

    #[test]
    fn the_segments_of_one_rendition_count_together() {
        let first = of_rendition("o/t/chunk-1-00009.m4s");
        assert_eq!(first, of_rendition("o/t/chunk-1-10.m4s#variant"));
        assert_ne!(first, of_rendition("o/t/chunk-2-00009.m4s"));
        assert_ne!(of_rendition("o/episode1.mp4"), of_rendition("o/episode2.mp4"));
    }

    #[test]
    fn the_hash_never_changes() {
        assert_eq!(stable_hash(b"hearth"), 0xd6e0_cdf0_9aaa_fd13);
    }
}
