use hearth_media::{Limit, MAX_MANIFEST_BYTES, ManifestError, parse, rewrite};

use crate::{mpd, url};

fn numbered(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

#[test]
fn each_limit_is_named() {
    let hls = |lines: String| format!("#EXTM3U\n{lines}");
    let long = format!("#EXT-X-DEFINE:NAME=\"a\",VALUE=\"{}\"\n", "x".repeat(60_000));
    for (limit, body) in [
        (Limit::Bytes, hls(" ".repeat(MAX_MANIFEST_BYTES))),
        (Limit::Segments, hls("a\n".repeat(200_001))),
        (Limit::Renditions, mpd("", &"</Representation><Representation>".repeat(4096))),
        (Limit::Variables, hls(numbered(257, |n| format!("#EXT-X-DEFINE:NAME={n},VALUE=1\n")))),
        (Limit::UrlBytes, hls(format!("{long}{{$a}}{{$a}}"))),
        (Limit::Memory, hls(long.clone() + &numbered(100, |n| format!("{{$a}}{n}\n")))),
        (Limit::Depth, mpd("", &"<a>".repeat(40))),
        (Limit::Elements, mpd("", &"<a/>".repeat(400_000))),
        (Limit::Bases, mpd("", &numbered(65, |n| format!("<BaseURL>{n}/</BaseURL>")))),
    ] {
        assert_eq!(parse(body.as_bytes(), &url("")).err(), Some(ManifestError::TooLarge(limit)));
    }
}

#[test]
fn rewriting_cannot_inflate_a_manifest_without_bound() {
    let body = format!("#EXTM3U\n{}", "../a\n".repeat(400));
    let deep = url(&format!("/{}/b/m", "x".repeat(50_000)));
    let result =
        rewrite(body.as_bytes(), &deep, &[crate::mount(deep.join(".").unwrap().as_str(), "/")]);
    assert_eq!(result.err(), Some(ManifestError::TooLarge(Limit::RewrittenBytes)));
}

#[test]
fn inherited_timelines_are_shared_and_repeats_stay_folded() {
    let body = format!(
        "<MPD><Period><AdaptationSet><SegmentTemplate media='$Time$'><SegmentTimeline>{}\
         </SegmentTimeline></SegmentTemplate>{}</AdaptationSet></Period></MPD>",
        numbered(10_000, |n| format!("<S d='{}' r='999999999'/>", 1 + n % 2)),
        "<Representation/>".repeat(200),
    );
    let manifest = crate::parse(&body);
    assert_eq!(manifest.renditions[199].positions(), 1..10_000_000_000_001);
    assert!(manifest.heap_size() < 2 * body.len(), "{}", manifest.heap_size());
}

#[test]
fn errors_give_the_line_and_quote_nothing() {
    let message = |body: &str| parse(body.as_bytes(), &url("")).unwrap_err().to_string();
    assert_eq!(message("<html>"), "not an HLS playlist or a DASH MPD");
    assert_eq!(message("<MPD>\n<Period>"), "line 2 of the manifest: the XML is cut short");
    assert_eq!(message("<MPD>\n\n</a>"), "line 3 of the manifest: the XML is not well-formed");
    assert_eq!(
        message("#EXTM3U\n#EXT-X-BYTERANGE:2@18446744073709551615"),
        "line 2 of the manifest: expected LENGTH or LENGTH@OFFSET"
    );
    assert_eq!(
        message(&mpd("", "<SegmentTemplate timescale='0'/>")),
        "line 1 of the manifest: the timescale is zero"
    );
}
