//! Manifests point at Hearth, and are otherwise the origin's to the byte.

use std::io::Write;
use std::path::PathBuf;

use flate2::write::GzEncoder;
use hearth_tests::{Answer, Asked, Fixture, count, frames, get, get_with};

use crate::{body, start};

// In these, `@A/`, `@S/` and `@R/` stand for the origin's address: absolute, scheme-relative and
// root-relative.
const MASTER: &str = r#"#EXTM3U
#EXT-X-DEFINE:NAME="base",VALUE="@A/vod"
#EXT-X-UNHEARD-OF:URI="/stays.bin"
#EXT-X-SESSION-KEY:METHOD=SAMPLE-AES,URI="skd://key-1"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="@S/audio/en.m3u8"
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1000,URI="@R/frames.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=2000,AUDIO="a"
{$base}/low.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=3000
https://elsewhere.example/high.m3u8
"#;

const MEDIA: &str = r#"#EXTM3U
#EXT-X-TARGETDURATION:2
#EXT-X-MAP:URI="@R/init.mp4",BYTERANGE="700@0"
#EXT-X-KEY:METHOD=AES-128,URI="@A/keys/1?a=b%20c"
#EXTINF:2,a title with /a/path
#EXT-X-BYTERANGE:1000@700
@A/all.mp4
#EXT-X-KEY:METHOD=AES-128,URI="data:text/plain;base64,AAAAAAAAAAAAAAAAAAAAAA=="
#EXTINF:2,
@S/caf%C3%A9.m4s
#EXTINF:2,
relative/日本.m4s
#EXT-X-PART:DURATION=0.5,URI="@R/3.0.m4s"
#EXT-X-PRELOAD-HINT:TYPE=PART,URI="@A/3.1.m4s"
#EXT-X-RENDITION-REPORT:URI="@R/other.m3u8",LAST-MSN=3
"#;

const MPD: &str = r#"<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" xmlns:x="urn:unheard-of" type="dynamic" x:note='/stays'>
  <Location>@A/next.mpd?a=1&amp;b=2</Location>
  <BaseURL>@A/top/</BaseURL>
  <Period id="1" start="PT0S">
    <BaseURL>@R/period/</BaseURL>
    <AdaptationSet>
      <BaseURL>@S/set/</BaseURL>
      <SegmentTemplate initialization="@R/$RepresentationID$.mp4" media="@A/$Number%05d$.m4s" duration="2"/>
      <Representation id="a" bandwidth="1"><BaseURL>relative/</BaseURL></Representation>
    </AdaptationSet>
    <AdaptationSet><Representation id="b" bandwidth="1">
      <SegmentTemplate media="@R/$Time$.m4s"><SegmentTimeline><S t="0" d="2" r="9"/></SegmentTimeline></SegmentTemplate>
    </Representation></AdaptationSet>
  </Period>
  <Period id="2" start="PT20S"><AdaptationSet>
    <!-- <BaseURL>/stays/</BaseURL> --><x:Thing href="/stays"/>
    <Representation id="c" bandwidth="1"><BaseURL>@A/c.mp4</BaseURL><SegmentBase indexRange="0-99"/></Representation>
    <Representation id="d" bandwidth="1"><SegmentList duration="2">
      <Initialization sourceURL="@S/d.mp4"/><SegmentURL media="@R/d1.m4s"/>
    </SegmentList></Representation>
    <Representation id="e" bandwidth="1"><BaseURL>https://elsewhere.example/e.mp4</BaseURL></Representation>
  </AdaptationSet></Period>
</MPD>
"#;

fn at_origin(template: &str, asked: &Asked) -> String {
    let host = asked.header("host");
    template
        .replace("@A/", &format!("http://{host}/"))
        .replace("@S/", &format!("//{host}/"))
        .replace("@R/", "/")
}

fn on_hearth(template: &str, prefix: &str) -> String {
    ["@A/", "@S/", "@R/"].iter().fold(template.to_owned(), |text, mark| text.replace(mark, prefix))
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn only_references_to_the_origin_change_however_the_manifest_is_sent() {
    const TEMPLATES: [&str; 3] = [MASTER, MEDIA, MPD];
    let from_windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let (_origin, site) = start(1, "", move |asked| {
        let text = at_origin(TEMPLATES[asked.param("n").parse::<usize>().unwrap()], asked);
        match &*asked.path {
            "/windows" => Answer::ok(from_windows(&text)),
            "/gzip" => Answer::ok(gzip(&text)).header("content-encoding", "gzip"),
            "/mislabelled.ts" => Answer::ok(text).header("content-type", "text/html"),
            "/chunked" => Answer::ok(text).chunked(),
            "/private" => Answer::ok(text).cache("no-store"),
            _ => Answer::ok(text).tagged(),
        }
    })
    .await;
    for (n, template) in TEMPLATES.into_iter().enumerate() {
        for name in ["plain", "windows", "gzip", "mislabelled.ts", "chunked", "private"] {
            // Cold and warm at the agent, then at the ISP node; ffmpeg asks with an open range.
            for (prefix, headers) in [
                (site.url(0, "/"), &[("range", "bytes=0-")][..]),
                (site.url(0, "/"), &[("accept-encoding", "gzip, br")]),
                (site.isp_url("/"), &[]),
            ] {
                let reply = get_with(&format!("{prefix}{name}?n={n}"), headers).await;
                let expected = on_hearth(template, &prefix);
                let expected = if name == "windows" { from_windows(&expected) } else { expected };
                assert_eq!(reply.text(), expected, "{name}");
                assert_eq!(reply.header("content-encoding"), "");
                assert_eq!(reply.headers.len(), reply.headers.keys_len(), "{:?}", reply.headers);
            }
        }
    }
    assert_eq!(count(&site.agents[0], "manifests_unreadable").await, 0);
}

#[tokio::test]
async fn a_manifest_that_cannot_be_read_is_passed_through_and_counted() {
    const BROKEN: &str = "<MPD><Period><BaseURL>/a/</Period></MPD";
    let (_origin, site) = start(1, "", |_| Answer::ok(BROKEN)).await;
    assert_eq!(body(&site.url(0, "/a.mpd")).await, BROKEN);
    assert_eq!(count(&site.agents[0], "manifests_unreadable").await, 1);
}

#[tokio::test]
async fn names_that_are_not_plain_ascii_play() {
    let (origin, site) = start(1, "", |asked| match &*asked.path {
        "/m%C3%A4rz/list.m3u8" => {
            let names = ["é.ts", "/a%20b+c.ts", "100%25.ts", "%E6%97%A5%2F.ts?x=%26"];
            let list: String = names.iter().map(|name| format!("#EXTINF:1,\n{name}\n")).collect();
            Answer::ok(format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{list}#EXT-X-ENDLIST\n"))
        }
        _ => Answer::ok(Fixture::HlsTs.read(&format!("/low/{}.ts", asked.path.len() % 20))),
    })
    .await;
    let played = frames(&site.url(0, "/m%C3%A4rz/list.m3u8")).await;
    assert_eq!(played.len(), 4 * Fixture::FRAME_RATE);
    let mut paths: Vec<_> =
        origin.asked().into_iter().map(|asked| asked.path + &asked.query).collect();
    paths.sort();
    let in_folder = ["%C3%A9.ts", "%E6%97%A5%2F.tsx=%26", "100%25.ts", "list.m3u8"];
    assert_eq!(paths[0], "/a%20b+c.ts");
    assert_eq!(paths[1..], in_folder.map(|name| format!("/m%C3%A4rz/{name}")));
}

#[tokio::test]
async fn references_in_a_redirected_manifest_resolve_against_its_final_address() {
    for fixture in [Fixture::HlsTs, Fixture::Dash] {
        let (origin, site) =
            start(1, "", move |asked| match asked.path.strip_prefix("/moved/here") {
                Some(path) => Answer::file(&fixture.folder(), path),
                None if asked.path == "/watch" => Answer::status(301).header("location", "hop"),
                None if asked.path == "/hop" => Answer::status(302)
                    .header("location", &format!("/moved/here{}", fixture.entry())),
                None => Answer::status(404),
            })
            .await;
        let direct = frames(&origin.url(&format!("/moved/here{}", fixture.entry()))).await;
        let before = origin.asked().len();
        let moved = get(&site.url(0, "/watch")).await;
        let locations = Vec::from_iter(moved.headers.get_all("location"));
        assert_eq!(locations, [&site.url(0, &format!("/moved/here{}", fixture.entry()))]);
        // ffmpeg resolves an MPD against its first address, with or without Hearth.
        let entry = match fixture {
            Fixture::Dash => moved.header("location").to_owned(),
            _ => site.url(0, "/watch"),
        };
        assert_eq!(frames(&entry).await, direct);
        assert!(
            origin.asked()[before..].iter().all(|asked| asked.header("via").contains("hearth"))
        );
    }
}

#[tokio::test]
async fn a_redirect_to_another_host_is_the_operators_choice() {
    let script = |_: &_| Answer::status(302).header("location", "https://elsewhere.example/a.ts");
    let (_origin, site) = start(1, "", script).await;
    let refused = get(&site.url(0, "/a.ts")).await;
    assert!(refused.status == 502 && refused.text().contains("pass_redirects"));
    let (_origin, site) = start(1, "origins.demo.pass_redirects = true", script).await;
    assert_eq!(
        get(&site.url(0, "/a.ts")).await.header("location"),
        "https://elsewhere.example/a.ts"
    );
}

/// Between delimiters, whatever changed keeps its file name and leads to Hearth or gained a scheme.
fn assert_only_urls_changed(original: &str, sent: &str, prefix: &str) {
    let pieces = |text| str::split_inclusive(text, ['"', '<', '>', '\n']).collect::<Vec<_>>();
    assert_eq!(pieces(original).len(), pieces(sent).len());
    for (old, new) in pieces(original).into_iter().zip(pieces(sent)) {
        let moved = new.trim_start().starts_with(prefix)
            && old.rsplit('/').next() == new.rsplit('/').next();
        assert!(old == new || moved || new == format!("http:{old}"), "{old} became {new}");
    }
}

#[tokio::test]
async fn every_manifest_of_the_corpus_comes_through() {
    let Some(corpus) = std::env::var_os("HEARTH_CORPUS").map(PathBuf::from) else {
        // Written past the test runner's capture, so that it is seen.
        writeln!(std::io::stderr(), "HEARTH_CORPUS is not set: the corpus was not read").unwrap();
        return;
    };
    let folder = corpus.clone();
    let (origin, site) = start(1, "", move |asked| Answer::file(&folder, &asked.path)).await;
    let mut served = 0;
    for (folder, extension) in [("hls", ".m3u8"), ("dash", ".mpd")] {
        for entry in std::fs::read_dir(corpus.join(folder)).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            if name.ends_with(extension) {
                let sent = get(&site.url(0, &format!("/{folder}/{name}"))).await.text();
                let original = std::fs::read_to_string(entry.path()).unwrap();
                assert_only_urls_changed(&original, &sent, &site.url(0, "/"));
                served += 1;
            }
        }
    }
    assert!(served > 0 && origin.asked().len() == served);
    assert_eq!(count(&site.agents[0], "manifests_unreadable").await, 0);
}
