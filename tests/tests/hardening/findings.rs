//! Inputs that once broke a parser.

use super::*;

#[test]
fn a_rate_too_large_to_type_still_crosses_the_wire() {
    fuzz::config::file(b"9999999999999999x");
}

#[test]
fn the_key_names_what_the_origin_is_asked_for() {
    for target in ["/v/demo/a\\b.ts", "/v/path/a\\b/c.ts", "/v/demo/a.ts ", "/v/demo/a?b'c"] {
        fuzz::http::exchange(target.as_bytes());
    }
}

#[test]
fn a_variant_with_control_characters_after_its_host_leaves_a_playlist() {
    fuzz::media::manifest(b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttps://cdn.example\x1d/vod/a");
}
