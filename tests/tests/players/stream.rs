//! A film published on demand or live, and two homes that watch it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hearth_tests::{Answer, Asked, Client, Fixture, ScriptedOrigin, Site, count, eventually};
use tokio::task::JoinSet;

/// The segments that a live stream has when its first viewer comes. One more follows each second.
pub const HEAD_START: usize = 8;

/// The segments in a live manifest.
const WINDOW: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    OnDemand,
    Live,
}

/// Publishes a fixture as a provider would, with absolute URLs.
struct Publisher {
    fixture: Fixture,
    mode: Mode,
    /// Set by the first request for a manifest, so that a slow browser start costs none of the film.
    began: OnceLock<(Instant, std::time::SystemTime)>,
}

impl Publisher {
    /// The segments that a manifest lists now, counted from 0.
    fn listed(&self) -> Range<usize> {
        let elapsed = self.began.get().map_or(0, |began| began.0.elapsed().as_secs() as usize);
        let end = Fixture::SECONDS.min(HEAD_START + elapsed);
        if self.mode == Mode::Live { end.saturating_sub(WINDOW)..end } else { 0..Fixture::SECONDS }
    }

    /// The files of segment `index`, in every rendition.
    fn files(&self, index: usize) -> Vec<String> {
        match self.fixture {
            Fixture::Dash if self.mode == Mode::Live => {
                (0..3).map(|id| format!("/{id}-at{index}.m4s")).collect()
            }
            Fixture::Dash => (0..3).map(|id| format!("/{id}-{}.m4s", index + 1)).collect(),
            Fixture::HlsFmp4 => vec![format!("/low/{index}.m4s"), format!("/high/{index}.m4s")],
            _ => vec![format!("/low/{index}.ts"), format!("/high/{index}.ts")],
        }
    }

    fn answer(&self, asked: &Asked) -> Answer {
        let path = &asked.path;
        if !path.ends_with(".m3u8") && !path.ends_with(".mpd") {
            let mut to_come =
                (self.listed().end..Fixture::SECONDS).flat_map(|index| self.files(index));
            let early = to_come.any(|file| file == *path);
            return if early {
                Answer::status(404)
            } else {
                Answer::file(&self.fixture.folder(), &on_disk(path)).tagged()
            };
        }
        self.began.get_or_init(|| (Instant::now(), std::time::SystemTime::now()));
        let text = String::from_utf8(self.fixture.read(path)).unwrap();
        let base = format!("http://{}{}", asked.header("host"), &path[..=path.rfind('/').unwrap()]);
        Answer::ok(if self.fixture == Fixture::Dash {
            self.mpd(&text, &base)
        } else {
            self.playlist(&text, &base)
        })
    }

    fn playlist(&self, text: &str, base: &str) -> String {
        let absolute = |line: &str| match line.starts_with('#') || line.is_empty() {
            true => format!(
                "{}\n",
                line.replace("URI=\"../", "URI=\"/")
                    .replace("URI=\"init", &format!("URI=\"{base}init"))
            ),
            false => format!("{base}{line}\n"),
        };
        let text: String = text.lines().map(absolute).collect();
        if self.mode == Mode::OnDemand || !text.contains("#EXTINF") {
            return text;
        }
        let listed = self.listed();
        let mut pieces = text.trim_end_matches("#EXT-X-ENDLIST\n").split("#EXTINF");
        let header = (pieces.next().unwrap().replace("#EXT-X-PLAYLIST-TYPE:VOD\n", ""))
            .replace("SEQUENCE:0", &format!("SEQUENCE:{}", listed.start));
        let segments =
            pieces.take(listed.end).skip(listed.start).flat_map(|piece| ["#EXTINF", piece]);
        let end = if listed.end == Fixture::SECONDS { "#EXT-X-ENDLIST\n" } else { "" };
        header + &segments.collect::<String>() + end
    }

    fn mpd(&self, text: &str, base: &str) -> String {
        let text = text.replace("<Period ", &format!("<BaseURL>{base}</BaseURL><Period "));
        if self.mode == Mode::OnDemand {
            return text;
        }
        let (listed, began) = (self.listed(), self.began.get().unwrap().1);
        let start =
            humantime::format_rfc3339_millis(began - Duration::from_secs(HEAD_START as u64));
        let dynamic = format!(
            r#"type="dynamic" availabilityStartTime="{start}" publishTime="{}" minimumUpdatePeriod="PT1S"
            timeShiftBufferDepth="PT{WINDOW}S" suggestedPresentationDelay="PT3S""#,
            humantime::format_rfc3339_millis(
                began + Duration::from_secs((listed.end - HEAD_START) as u64)
            ),
        );
        let timeline = format!(
            r#"at$Time$.m4s"><SegmentTimeline><S t="0" d="1" r="{}"/></SegmentTimeline>"#,
            listed.end - 1,
        );
        text.replace(r#"type="static""#, &dynamic)
            .replace(&format!(r#"mediaPresentationDuration="PT{}.0S""#, Fixture::SECONDS), "")
            .replace(r#"timescale="1000000" duration="1000000""#, r#"timescale="1""#)
            .replace(r#"$Number$.m4s" startNumber="1">"#, &timeline)
    }
}

/// Live DASH names its segments by their time, and the fixture by their number.
fn on_disk(path: &str) -> String {
    let Some((id, time)) = path.trim_end_matches(".m4s").split_once("-at") else {
        return path.to_owned();
    };
    format!("{id}-{}.m4s", time.parse::<usize>().unwrap() + 1)
}

/// A stream of which a neighbour fetches each segment as it appears.
pub struct Stream {
    origin: ScriptedOrigin,
    site: Site,
    publisher: Arc<Publisher>,
    _neighbour: JoinSet<()>,
}

impl Stream {
    pub async fn start(fixture: Fixture, mode: Mode) -> Self {
        fixture.folder();
        let publisher = Arc::new(Publisher { fixture, mode, began: OnceLock::new() });
        let script = publisher.clone();
        let origin = ScriptedOrigin::start(move |asked| script.answer(asked));
        let mut site = Site::with_agents(&origin.url("/"), "startup = '30s'", 2).await;
        site.wait_reachable().await;

        let (prefix, theirs) = (site.url(0, ""), publisher.clone());
        let mut neighbour = JoinSet::new();
        neighbour.spawn(async move {
            let client = Client::default();
            for index in 0..Fixture::SECONDS {
                while index >= theirs.listed().end {
                    tokio::time::sleep(Duration::from_millis(25)).await;
                }
                for file in theirs.files(index) {
                    client.get(&format!("{prefix}{file}")).await.unwrap().success().unwrap();
                }
            }
        });
        let slices = (publisher.listed().end * publisher.files(0).len()) as u64;
        eventually("the neighbour holds it", async || {
            count(&site.isp, "tracked_slices").await >= slices
        })
        .await;
        Self { origin, site, publisher, _neighbour: neighbour }
    }

    /// The URL of `path` at the viewer's agent.
    pub fn url(&self, path: &str) -> String {
        self.site.url(1, path)
    }

    /// Checks that the player never left Hearth, and that the neighbour sent a good part.
    pub async fn assert_served_with_peers(&self) {
        let asked = self.origin.asked();
        let strays: Vec<_> =
            asked.iter().filter(|asked| !asked.header("via").contains("hearth-agent")).collect();
        assert!(strays.is_empty(), "{strays:?}");
        let status = self.site.agents[1].status().await.unwrap();
        let bytes = |tier| status.count(&format!("bytes.{tier}")).unwrap();
        // A live player catches up with its neighbour, and then they race.
        let least =
            if self.publisher.mode == Mode::Live { 0 } else { bytes("isp") + bytes("origin") };
        assert!(bytes("peer") > least, "{}", status.0);
        assert_eq!(status.count("manifests_unreadable").unwrap(), 0);
    }
}
