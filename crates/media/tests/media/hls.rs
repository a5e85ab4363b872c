use std::time::Duration;

use hearth_media::{Segment, Track};

use crate::{only_rendition, parse, url};

#[test]
fn a_master_playlist_lists_each_playlist_once() {
    let manifest = parse(
        "#EXTM3U\n#EXT-X-SESSION-KEY:METHOD=AES-128,URI=\"/key\"\n\
         #EXT-X-MEDIA:TYPE=AUDIO,URI=\"en\"\n#EXT-X-MEDIA:TYPE=SUBTITLES,URI=\"subs\"\n\
         #EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS\n#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,URI=\"i\"\n\
         #EXT-X-STREAM-INF:AVERAGE-BANDWIDTH=7,BANDWIDTH=800,CODECS=\"mp4a.40.2,avc1.4d\"\nhi\n\
         #EXT-X-STREAM-INF:BANDWIDTH=900\nhi\n#EXT-X-STREAM-INF:BANDWIDTH=64,CODECS=\"Opus\"\nlo",
    );
    let found = manifest.renditions.iter().map(|r| (r.track, r.bandwidth, r.playlist.clone()));
    let expected = [
        (Track::Audio, None, Some(url("en"))),
        (Track::Text, None, Some(url("subs"))),
        (Track::Video, Some(800), Some(url("hi"))),
        (Track::Audio, Some(64), Some(url("lo"))),
    ];
    assert_eq!(found.collect::<Vec<_>>(), expected);
    assert_eq!((manifest.live, manifest.secrets), (false, vec![url("/key")]));
}

#[test]
fn positions_are_media_sequence_numbers() {
    let body = "#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:70\n#EXTINF:4.004,\né 1.ts?b=2&a=1&token=x\n\
                #EXTINF:2\n../b/2.ts\n#EXTINF:2\n//other.example/3.ts\n";
    let (rendition, token) = (only_rendition(body), ["token".to_owned()]);
    let asked = url("%c3%a9%20%31.ts?token=y&a=1&b=2");
    assert_eq!(rendition.locate(&asked, 0, &token), Some(70));
    assert_eq!(rendition.locate(&asked, 0, &[]), None);
    assert_eq!(rendition.locate(&url("/vod/b/2.ts"), 500, &[]), Some(71));
    assert_eq!(rendition.locate(&url("//other.example/3.ts"), 0, &[]), Some(72));
    assert_eq!(rendition.locate(&url("/3.ts"), 0, &[]), None);
    let (start, duration) = (Duration::from_millis(4004), Duration::from_secs(2));
    let second = Segment { url: url("/vod/b/2.ts"), range: None, start, duration };
    assert_eq!(rendition.segment(71), Some(second));
    assert_eq!((rendition.segment(69), rendition.segment(73)), (None, None));
    assert!(parse(body).live);
    assert!(!parse(&format!("{body}#EXT-X-ENDLIST")).live);
    assert!(!parse(&format!("{body}#EXT-X-PLAYLIST-TYPE:VOD")).live);
}

#[test]
fn byte_ranges_are_found_by_offset() {
    let rendition = only_rendition(
        "#EXTM3U\n#EXT-X-MAP:URI=\"f\",BYTERANGE=\"10@0\"\n\
         #EXTINF:1\n#EXT-X-BYTERANGE:90@10\nf\n#EXTINF:1\n#EXT-X-BYTERANGE:50\nf\n",
    );
    let found = [0, 10, 99, 100, 149, 150].map(|offset| rendition.locate(&url("f"), offset, &[]));
    assert_eq!(found, [None, Some(0), Some(0), Some(1), Some(1), None]);
    assert_eq!(rendition.segment(1).unwrap().range, Some(100..150));
    assert!(rendition.owns(&url("f"), &[]));
}

#[test]
fn a_low_latency_delta_update_keeps_positions() {
    let rendition = only_rendition(
        "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-MEDIA-SEQUENCE:10\n\
         #EXT-X-SKIP:SKIPPED-SEGMENTS=3\n#EXT-X-PART:DURATION=1,URI=\"13.0\"\n#EXTINF:4,\n13\n\
         #EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"14.0\"\n",
    );
    assert_eq!(rendition.locate(&url("13"), 0, &[]), Some(13));
    assert_eq!(rendition.describe(13), Some((Duration::from_secs(12), Duration::from_secs(4))));
    assert_eq!(rendition.locate(&url("13.0"), 0, &[]), None);
    let owned = ["13.0", "14.0", "13"].map(|name| rendition.owns(&url(name), &[]));
    assert_eq!(owned, [true, true, false]);
}

#[test]
fn secrets_are_the_keys_that_can_be_requested() {
    let keys = ["k1", "k2", "k1", "skd://k", "data:,k"];
    let tags = keys.map(|key| format!("#EXT-X-KEY:METHOD=AES-128,URI=\"{key}\"\n")).concat();
    let manifest = parse(&format!("#EXTM3U\n{tags}#EXT-X-KEY:METHOD=NONE\n"));
    assert_eq!(manifest.secrets, [url("k1"), url("k2")]);
    assert!(manifest.is_secret(&url("k1?t=1"), &["t".into()]));
    assert!(!manifest.is_secret(&url("k3"), &[]));
}

#[test]
fn variables_come_from_the_playlist_its_query_and_its_master() {
    let master = only_rendition(
        "#EXTM3U\n#EXT-X-DEFINE:NAME=\"d\",VALUE=\"hd\"\n#EXT-X-STREAM-INF:\n{$d}/m",
    );
    assert_eq!(master.playlist, Some(url("hd/m")));
    let body = "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"d\"\n#EXT-X-DEFINE:QUERYPARAM=\"t\"\n\
                #EXTINF:1,\n{$d}.ts?t={$t}";
    let media = master.parse_playlist(body.as_bytes(), &url("m?tt=0&t=a+%62")).unwrap();
    assert_eq!(media.renditions[0].segment(0).unwrap().url, url("hd.ts?t=a+b"));
    assert_eq!(only_rendition(body).segment(0), None, "an unknown value is not guessed");
}

#[test]
fn long_lists_are_searchable_and_compact_however_segments_are_named() {
    let namings: [fn(u64) -> String; 4] = [
        |n| format!("segment-{n}.ts"),
        |n| format!("{n}/segment.ts"),
        |n| format!("get?film=7&n={n}"),
        |n| format!("#EXT-X-BYTERANGE:100@{}\nfilm.mp4", n * 100),
    ];
    for name in namings {
        let entries: String = (0..20_000).map(|n| format!("#EXTINF:2.0,\n{}\n", name(n))).collect();
        let rendition = only_rendition(&format!("#EXTM3U\n{entries}"));
        assert!(rendition.heap_size() < 2 * entries.len(), "{}", rendition.heap_size());
        for position in (0..20_000).step_by(97) {
            let segment = rendition.segment(position).unwrap();
            let offset = segment.range.map_or(0, |range| range.start);
            assert_eq!(rendition.locate(&segment.url, offset, &[]), Some(position));
        }
    }
}
