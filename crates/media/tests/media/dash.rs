use std::time::Duration;

use hearth_media::{Rendition, Track};

use crate::{mpd, only_rendition, parse, url};

/// Each segment's file name, start and duration in milliseconds, having checked that it is found.
fn outline(rendition: &Rendition) -> Vec<String> {
    let describe = |position| {
        let segment = rendition.segment(position).unwrap();
        let offset = segment.range.map_or(0, |range| range.start);
        assert_eq!(rendition.locate(&segment.url, offset, &[]), Some(position));
        let name = url("").make_relative(&segment.url).unwrap();
        format!("{name} {}+{}", segment.start.as_millis(), segment.duration.as_millis())
    };
    assert_eq!(rendition.segment(rendition.positions().end), None);
    rendition.positions().map(describe).collect()
}

#[test]
fn a_number_template_covers_the_period() {
    let rendition = only_rendition(&mpd(
        "mediaPresentationDuration='P0Y0M0DT0H0M4.5S'",
        "<SegmentTemplate media='$RepresentationID$$Number%03d$7-$Bandwidth$$$' duration='20' \
         timescale='10' startNumber='9' initialization='$RepresentationID$.mp4'/>",
    ));
    let expected = ["v10097-800$ 0+2000", "v10107-800$ 2000+2000", "v10117-800$ 4000+2000"];
    assert_eq!(outline(&rendition), expected);
    for stranger in ["v10087-800$", "v10127-800$", "v197-800$", "v1.mp4"] {
        assert_eq!(rendition.locate(&url(stranger), 0, &[]), None, "{stranger}");
    }
    assert!(rendition.owns(&url("v1.mp4"), &[]));
}

#[test]
fn a_timeline_has_repeats_gaps_and_an_offset() {
    let rendition = only_rendition(&mpd(
        "mediaPresentationDuration='PT17S'",
        "<SegmentTemplate media='s?a=1&amp;t=$Time$' presentationTimeOffset='100'><SegmentTimeline>\
         <S t='100' d='2' r='1'/><S d='1'/><S t='107' d='3' r='-1'/><S t='113' d='2' r='-1'/>\
         </SegmentTimeline></SegmentTemplate>",
    ));
    let expected = [(0, 2), (2, 2), (4, 1), (7, 3), (10, 3), (13, 2), (15, 2)];
    let line = |(t, d): (u64, u64)| format!("s?a=1&t={} {}+{d}000", 100 + t, t * 1000);
    assert_eq!(outline(&rendition), expected.map(line));
    assert_eq!(rendition.locate(&url("s?k=0&t=102&a=1"), 0, &["k".into()]), Some(2));
    assert_eq!(rendition.locate(&url("s?a=1&t=101"), 0, &[]), None);
}

#[test]
fn periods_follow_each_other_and_levels_inherit() {
    let manifest = parse(
        "<MPD mediaPresentationDuration='PT10S'><BaseURL>a/</BaseURL>
         <Period id='one' duration='PT2S'><SegmentTemplate duration='2' media='$Number$'/>
           <AdaptationSet mimeType='audio/mp4'><BaseURL>b/</BaseURL>
           <Representation id='x'><SegmentTemplate startNumber='5'/></Representation>
         </AdaptationSet></Period>
         <Period><AdaptationSet mimeType='application/mp4'><Representation id='x' codecs='stpp'>
           <SegmentTemplate duration='2' media='t$Number$'/></Representation></AdaptationSet></Period>
         <Period start='PT6S'><AdaptationSet><Representation id='x'>
           <SegmentTemplate duration='1' endNumber='1' media='v$Number$'/>
         </Representation></AdaptationSet></Period></MPD>",
    );
    let [audio, text, video] = &manifest.renditions[..] else { panic!("{manifest:?}") };
    assert_eq!([audio, text, video].map(|r| r.id.as_str()), ["one/x", "1/x", "2/x"]);
    assert_eq!([audio, text, video].map(|r| r.track), [Track::Audio, Track::Text, Track::Video]);
    assert_eq!(outline(audio), ["a/b/5 0+2000"]);
    assert_eq!(outline(text), ["a/t1 2000+2000", "a/t2 4000+2000"]);
    assert_eq!(outline(video), ["a/v1 6000+1000"]);
}

#[test]
fn lists_and_single_files() {
    let list = only_rendition(&mpd(
        "",
        "<BaseURL>f.mp4</BaseURL><SegmentList duration='3'><Initialization range='0-9'/>\
         <SegmentURL mediaRange='10-19'/><SegmentURL mediaRange='20-29'/><SegmentURL media='g'/>\
         </SegmentList>",
    ));
    assert_eq!(outline(&list), ["f.mp4 0+3000", "f.mp4 3000+3000", "g 6000+3000"]);
    assert_eq!(list.segment(2).unwrap().range, Some(20..30));
    assert_eq!(list.locate(&url("f.mp4"), 0, &[]), None);
    assert!(list.owns(&url("f.mp4"), &[]));

    let file = only_rendition(&mpd("", "<BaseURL>f.mp4</BaseURL><SegmentBase indexRange='1-2'/>"));
    assert!(file.owns(&url("f.mp4"), &[]) && !file.owns(&url("g.mp4"), &[]));
    assert_eq!((file.locate(&url("f.mp4"), 0, &[]), file.segment(1)), (None, None));
}

#[test]
fn a_live_template_locates_what_it_does_not_promise() {
    let seconds = Duration::from_secs;
    let body = mpd("type='dynamic'", "<SegmentTemplate media='$Number$' duration='2'/>");
    assert!(parse(&body).live);
    let even = only_rendition(&body);
    assert_eq!(even.locate(&url("900000001"), 0, &[]), Some(900_000_001));
    assert_eq!(even.describe(900_000_001), Some((seconds(1_800_000_000), seconds(2))));
    assert_eq!(even.segment(900_000_001), None);

    let timed = only_rendition(&mpd(
        "type='dynamic'",
        "<SegmentTemplate media='$Time$'><SegmentTimeline><S t='50' d='2' r='1'/>\
         </SegmentTimeline></SegmentTemplate>",
    ));
    assert_eq!(outline(&timed), ["50 50000+2000", "52 52000+2000"]);
    assert_eq!(timed.locate(&url("54"), 0, &[]), Some(3));
    assert_eq!(timed.describe(3), Some((seconds(54), seconds(2))));
}

#[test]
fn every_alternative_base_is_recognised() {
    let rendition = only_rendition(&mpd(
        "mediaPresentationDuration='PT4S'",
        "<BaseURL>//a.example/</BaseURL><BaseURL>//b.example/x/</BaseURL>\
         <SegmentTemplate media='$Number$' duration='2'/>",
    ));
    assert_eq!(rendition.locate(&url("//b.example/x/2"), 0, &[]), Some(2));
    assert_eq!(rendition.locate(&url("//b.example/2"), 0, &[]), None);
    assert_eq!(rendition.segment(2).unwrap().url, url("//a.example/2"));
    let at_b = rendition.segment_where(2, |url| url.host_str() == Some("b.example"));
    assert_eq!(at_b.unwrap().url, url("//b.example/x/2"));
}

#[test]
fn licences_and_key_templates_are_secrets() {
    let manifest = parse(&mpd(
        "",
        "<BaseURL>b/</BaseURL><ContentProtection><i:Laurl>/l?a&amp;b</i:Laurl>\
         <ms:laurl licenseUrl='/m'/><sea:CryptoPeriod keyUriTemplate='k$Number$.bin'/>\
         </ContentProtection>",
    ));
    assert_eq!(manifest.secrets, [url("/l?a&b"), url("/m"), url("b/k$Number$.bin")]);
    assert!(manifest.is_secret(&url("b/k12.bin"), &[]));
    assert!(!manifest.is_secret(&url("b/k12.m4s"), &[]));
}

#[test]
fn a_timeline_may_state_its_numbers() {
    let numbered = |second: u64| {
        let entries = format!("<S n='7' d='1'/><S n='{second}' d='2'/>");
        let timeline = format!("<SegmentTimeline>{entries}</SegmentTimeline>");
        let template = format!("<SegmentTemplate media='$Number$'>{timeline}</SegmentTemplate>");
        outline(&only_rendition(&mpd("", &template)))
    };
    assert_eq!(numbered(8), ["7 0+1000", "8 1000+2000"]);
    assert_eq!(numbered(9), [""; 0], "numbers that jump are not guessed");
}
