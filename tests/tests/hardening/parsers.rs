//! The short form of fuzzing: each target's seeds, and seeded mutations of them.

use std::panic::catch_unwind;

use super::*;

const MUTATIONS: usize = 400;

/// Values at which parsers go wrong.
const SPLINTERS: [&[u8]; 8] = [
    b"0",
    b"-1",
    b"18446744073709551615",
    b"1e308",
    b"\xff\xff\xff\xff",
    b"\n",
    b"\"",
    b"\xc3\xa9",
];

fn mutated(seed: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..random.u8(1..4) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..4));
        let replacement = match random.u8(..3) {
            0 => random.choice(SPLINTERS).unwrap().to_vec(),
            1 => seed[random.usize(..seed.len())..].iter().copied().take(12).collect(),
            _ => (start..end).map(|_| random.u8(..)).collect(),
        };
        bytes.splice(start..end, replacement);
    }
    bytes
}

fn shake(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(target);
    let seeds: Vec<_> = files_under(&folder).iter().flat_map(std::fs::read).collect();
    assert!(!seeds.is_empty(), "{} has no seeds", folder.display());
    let mut random = seeded();
    let mutations = seeds.iter().cycle().take(MUTATIONS).map(|seed| mutated(seed, &mut random));
    for input in seeds.iter().cloned().chain(mutations) {
        assert!(catch_unwind(|| check(&input)).is_ok(), "b\"{}\"", input.escape_ascii());
    }
}

macro_rules! targets {
    ($($target:ident: $check:expr,)+) => {$(
        #[test]
        fn $target() {
            shake(stringify!($target), $check);
        }
    )+};
}

targets! {
    config: fuzz::config::file,
    dash: fuzz::media::manifest,
    files: fuzz::files::stored,
    hls: fuzz::media::manifest,
    http: fuzz::http::exchange,
    lists: fuzz::config::named_file,
    log: fuzz::lab::log,
    topology: fuzz::lab::topology,
    video: fuzz::media::video,
    wire: fuzz::wire::message,
}
