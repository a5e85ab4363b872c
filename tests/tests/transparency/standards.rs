//! RFC 9213, RFC 5861, statuses other than 200, dates, and one answer from either daemon.

use std::time::{Duration, SystemTime};

use hearth_tests::{Answer, Client, Gate, Reply};
use http::Method;

use crate::stage::Place::{Home, Node};
use crate::stage::*;

fn edition(number: usize) -> bytes::Bytes {
    video(&format!("edition {number}"), LENGTH)
}

/// `/N.ts` has the `CDN-Cache-Control` and the `Cache-Control` of the Nth case.
async fn targeted(cases: &'static [(&str, &str)]) -> (Stage, Dial) {
    let (edits, number) = Dial::pair();
    let stage = Stage::start("", move |asked| {
        let case: usize = file_name(asked).trim_end_matches(".ts").parse().unwrap();
        let answer = Answer::ok(edition(number.get())).tagged();
        answer.header("cdn-cache-control", cases[case].0).cache(cases[case].1)
    })
    .await;
    (stage, edits)
}

async fn everywhere_gives(stage: &Stage, cases: usize, number: usize) {
    for case in 0..cases {
        for place in EVERYWHERE {
            stage.expect(place, &format!("/{case}.ts"), &[], (200, edition(number))).await;
        }
    }
}

#[tokio::test]
async fn cdn_cache_control_forbids_what_cache_control_allows() {
    let cases = &[
        ("private", HOUR),
        ("no-store", HOUR),
        ("no-cache", "public, s-maxage=3600"),
        ("max-age=0", HOUR),
        ("max-age=3600, private", HOUR),
    ];
    let (stage, edits) = targeted(cases).await;
    for number in 0..2 {
        edits.set(number);
        everywhere_gives(&stage, cases.len(), number).await;
    }
}

#[tokio::test]
async fn cdn_cache_control_allows_what_cache_control_forbids() {
    let cases = &[(HOUR, "no-store"), (HOUR, "private"), ("unknown, max-age=3600", "s-maxage=0")];
    let (stage, _) = targeted(cases).await;
    everywhere_gives(&stage, cases.len(), 0).await;
    assert_eq!(stage.origin.asked().len(), cases.len(), "requests at the origin");
    for place in EACH_DAEMON {
        let reply = stage.get(place, "/0.ts", &[]).await;
        assert_eq!(reply.header("cache-control"), "no-store", "the player's own rule at {place}");
    }
}

#[tokio::test]
async fn the_lifetime_in_cdn_cache_control_ends() {
    let (stage, edits) = targeted(&[("max-age=1", HOUR)]).await;
    everywhere_gives(&stage, 1, 0).await;
    edits.set(1);
    sleep_ms(2000).await;
    everywhere_gives(&stage, 1, 1).await;
}

#[tokio::test]
async fn a_cdn_cache_control_that_is_empty_or_malformed_is_ignored() {
    let cases = &[("", "no-store"), ("max-age=3600, &&&", "no-store")];
    let (stage, edits) = targeted(cases).await;
    for number in 0..2 {
        edits.set(number);
        everywhere_gives(&stage, cases.len(), number).await;
    }
}

#[tokio::test]
async fn stale_while_revalidate_serves_at_once_and_refreshes_behind() {
    let gate = Gate::default();
    let held = gate.clone();
    let stage = Stage::start("", move |asked| {
        if asked.earlier == 0 {
            return Answer::ok(edition(0)).tagged().cache("max-age=1, stale-while-revalidate=3600");
        }
        held.wait();
        Answer::ok(edition(1)).tagged().cache(HOUR)
    })
    .await;
    let viewers = EACH_DAEMON.map(|place| (place, format!("/{place}.ts")));
    for (place, path) in &viewers {
        stage.expect(*place, path, &[], (200, edition(0))).await;
    }
    sleep_ms(1500).await;
    let limit = Duration::from_secs(10);
    for (place, path) in &viewers {
        for _ in 0..3 {
            let stale = stage.expect(*place, path, &[], (200, edition(0)));
            let served = tokio::time::timeout(limit, stale).await;
            assert!(served.is_ok(), "the viewer at {place} waits for the revalidation");
        }
        let asked = holds_within(limit, async || stage.requests(path).len() > 1).await;
        assert!(asked, "{place} does not revalidate");
    }
    gate.open();
    for (place, path) in &viewers {
        let renewed = async || stage.get(*place, path, &[]).await.body == edition(1);
        assert!(holds_within(limit, renewed).await, "{place} keeps the stale copy");
        assert_eq!(stage.requests(path).len(), 2, "one revalidation serves all at {place}");
    }
}

#[tokio::test]
async fn stale_while_revalidate_ends_and_gives_way_to_must_revalidate() {
    let (edits, number) = Dial::pair();
    let stage = Stage::start("", move |asked| {
        Answer::ok(edition(number.get())).tagged().cache(match file_name(asked) {
            "0.ts" => "max-age=1, stale-while-revalidate=1",
            _ => "max-age=1, stale-while-revalidate=3600, must-revalidate",
        })
    })
    .await;
    everywhere_gives(&stage, 2, 0).await;
    edits.set(1);
    sleep_ms(3000).await;
    everywhere_gives(&stage, 2, 1).await;
}

/// `/STATUS/LIFETIME/poster.jpg` has that status until the dial is set, and is then a picture.
async fn other_statuses() -> (Stage, Dial) {
    let (published, exists) = Dial::pair();
    let stage = Stage::start("", move |asked| {
        let parts: Vec<_> = asked.path.split('/').collect();
        let (Ok(status), 0) = (parts[1].parse(), exists.get()) else {
            return Answer::ok("a picture");
        };
        let answer = Answer::ok("not here").with_status(status);
        let answer = if status < 400 { answer.header("location", "/moved/to.jpg") } else { answer };
        if parts[2] == "none" { answer } else { answer.cache(&format!("max-age={}", parts[2])) }
    })
    .await;
    (stage, published)
}

async fn statuses_are_cached(statuses: &[u16], expected: (u16, &str)) {
    let (stage, _) = other_statuses().await;
    for status in statuses {
        let path = format!("/{status}/3600/poster.jpg");
        for place in EVERYWHERE.repeat(2) {
            stage.expect(place, &path, &[], expected).await;
        }
        assert_eq!(stage.requests(&path).len(), 1, "origin requests for {path}");
    }
}

#[tokio::test]
async fn a_redirect_with_a_lifetime_is_cached() {
    statuses_are_cached(&[301, 302, 307, 308], (200, "a picture")).await;
}

#[tokio::test]
async fn a_404_or_410_with_a_lifetime_is_cached() {
    for status in [404, 410] {
        statuses_are_cached(&[status], (status, "not here")).await;
    }
}

#[tokio::test]
async fn other_statuses_are_kept_no_longer_than_the_origin_states() {
    let (stage, published) = other_statuses().await;
    let ask_all = async |lifetime| {
        let mut statuses = Vec::new();
        for status in [302, 307, 404, 410] {
            for place in EVERYWHERE {
                let path = format!("/{status}/{lifetime}/poster.jpg");
                statuses.push(stage.get(place, &path, &[]).await.status.as_u16());
            }
        }
        statuses
    };
    for lifetime in ["none", "1"] {
        ask_all(lifetime).await;
    }
    let before = stage.requests("/moved/to.jpg").len();
    published.set(1);
    assert_eq!(ask_all("none").await, [200; 12]);
    sleep_ms(2000).await;
    assert_eq!(ask_all("1").await, [200; 12]);
    assert_eq!(stage.requests("/moved/to.jpg").len(), before, "an old redirect was followed");
}

#[tokio::test]
async fn a_404_given_to_a_stranger_is_not_given_to_a_subscriber() {
    let stage = Stage::start("", |asked| match asked.cookie("session") {
        "valid" => Answer::ok(film()).tagged().cache(HOUR),
        _ => Answer::status(404).cache(HOUR),
    })
    .await;
    for place in EVERYWHERE.repeat(2) {
        stage.expect(place, "/a.mp4", &[], (404, "")).await;
        stage.expect(place, "/a.mp4", &[("cookie", "session=valid")], (200, film())).await;
    }
}

#[tokio::test]
async fn a_live_segment_asked_for_early_plays_though_its_404_had_a_lifetime() {
    let (encoder, newest) = Dial::pair();
    let list = |newest| playlist(0, (0..=newest).map(|number| format!("{number}.ts")));
    let stage = Stage::start("", move |asked| {
        match file_name(asked).trim_end_matches(".ts").parse::<usize>() {
            Ok(number) if number > newest.get() => Answer::status(404).cache(HOUR),
            Ok(number) => Answer::ok(edition(number)).tagged(),
            Err(_) => Answer::ok(list(newest.get())),
        }
    })
    .await;
    for place in EVERYWHERE {
        stage.expect(place, "/tv/live.m3u8", &[], (200, list(0))).await;
        stage.expect(place, "/tv/1.ts", &[], (404, "")).await;
    }
    encoder.set(1);
    // A player that counts ahead asks again without reading the playlist.
    for place in EVERYWHERE {
        stage.expect(place, "/tv/1.ts", &[], (200, edition(1))).await;
    }
}

/// The three forms of RFC 9110, section 5.6.7, each as it is written there and in both cases.
fn spellings(time: SystemTime) -> Vec<String> {
    const DAYS: [&str; 7] =
        ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
    let preferred = httpdate::fmt_http_date(time);
    let parts: Vec<_> = preferred.split(' ').collect();
    let (short, day, month, year, clock) = (&parts[0][..3], parts[1], parts[2], parts[3], parts[4]);
    let weekday = DAYS.iter().find(|name| name.starts_with(short)).unwrap();
    let rfc850 = format!("{weekday}, {day}-{month}-{} {clock} GMT", &year[2..]);
    let asctime = format!("{short} {month} {:>2} {clock} {year}", day.trim_start_matches('0'));
    let forms = [preferred.clone(), rfc850, asctime];
    forms
        .into_iter()
        .flat_map(|form| [form.clone(), form.to_lowercase(), form.to_uppercase()])
        .collect()
}

#[tokio::test]
async fn expires_is_read_in_all_three_forms_and_any_case() {
    let hour = Duration::from_secs(3600);
    let (future, past) = (spellings(SystemTime::now() + hour), spellings(SystemTime::now() - hour));
    let dates = [future.clone(), past.clone()].concat();
    let theirs = dates.clone();
    let stage = Stage::start("", move |asked| {
        let number: usize = file_name(asked).trim_end_matches(".ts").parse().unwrap();
        Answer::ok(film()).header("expires", &theirs[number])
    })
    .await;
    for (number, date) in dates.iter().enumerate() {
        let path = format!("/{number}.ts");
        for place in EVERYWHERE {
            stage.expect(place, &path, &[], (200, film())).await;
        }
        let expected = if future.contains(date) { 1 } else { EVERYWHERE.len() };
        assert_eq!(stage.requests(&path).len(), expected, "origin requests with Expires: {date}");
    }
}

#[tokio::test]
async fn a_players_dates_are_read_in_all_three_forms_and_any_case() {
    let script = |_: &_| Answer::ok(film()).header("last-modified", MODIFIED).cache(HOUR);
    let stage = Stage::start("", script).await;
    let modified = httpdate::parse_http_date(MODIFIED).unwrap();
    for place in EACH_DAEMON {
        stage.expect(place, "/a.ts", &[], (200, film())).await;
        let status =
            async |name, date: &str| stage.get(place, "/a.ts", &[(name, date)]).await.status;
        for date in spellings(modified) {
            assert_eq!(status("if-modified-since", &date).await, 304, "{date} at {place}");
        }
        for date in spellings(modified - Duration::from_secs(1)) {
            assert_eq!(status("if-modified-since", &date).await, 200, "{date} at {place}");
            assert_eq!(status("if-unmodified-since", &date).await, 412, "{date} at {place}");
        }
    }
}

#[tokio::test]
async fn an_overloaded_origins_own_reply_reaches_the_player() {
    let stage = Stage::start("", |asked| {
        let status = file_name(asked).trim_end_matches(".ts").parse().unwrap();
        let answer = Answer::ok("<p>Back soon</p>").with_status(status);
        answer.header("content-type", "text/html").header("retry-after", "30")
    })
    .await;
    for status in [503, 429] {
        for place in EACH_DAEMON {
            let reply = stage.get(place, &format!("/{status}.ts"), &[]).await;
            assert_eq!(
                (reply.status.as_u16(), &*reply.text()),
                (status, "<p>Back soon</p>"),
                "at {place}"
            );
            assert_eq!(
                ["content-type", "retry-after"].map(|name| reply.header(name)),
                ["text/html", "30"]
            );
        }
    }
}

/// What a player acts on.
fn essence(reply: &Reply) -> String {
    let names = ["content-type", "content-range", "etag", "cache-control", "www-authenticate"];
    let headers = names.map(|name| reply.header(name));
    format!("{} {headers:?} {} {}", reply.status, shown(&reply.body), blake3::hash(&reply.body))
}

#[tokio::test]
async fn an_agent_and_the_node_give_the_same_answers() {
    let stage = Stage::start("", |asked| {
        let file =
            |body| Answer::ok(body).header("etag", "\"a\"").header("content-type", "video/mp2t");
        match file_name(asked) {
            "cached.ts" => file(film()).cache(HOUR),
            "no-store.ts" => file(film()).cache("no-store"),
            "no-cache.ts" => file(film()).cache("no-cache"),
            "no-ranges.ts" => file(film()).cache(HOUR).ignoring_range(),
            "empty.ts" => file("".into()).cache(HOUR),
            "list.m3u8" => Answer::ok(playlist(0, ["0.ts"])).tagged(),
            "login.ts" => Answer::status(401).header("www-authenticate", "Bearer"),
            "missing.ts" => Answer::ok("not here").with_status(404).cache(HOUR),
            _ => Answer::ok("back soon").with_status(503).header("retry-after", "30"),
        }
    })
    .await;
    let names = "cached.ts no-store.ts no-cache.ts no-ranges.ts empty.ts list.m3u8 login.ts \
                 missing.ts busy.ts";
    let requests: [(Method, Headers); 10] = [
        (Method::GET, &[]),
        (Method::HEAD, &[]),
        (Method::GET, &[("range", "bytes=10-19")]),
        (Method::GET, &[("range", "bytes=-10")]),
        (Method::GET, &[("range", "bytes=900000-")]),
        (Method::GET, &[("range", "bytes=10-19"), ("if-range", "\"b\"")]),
        (Method::GET, &[("if-none-match", "\"a\"")]),
        (Method::GET, &[("if-match", "\"b\"")]),
        (Method::GET, &[("cache-control", "no-cache")]),
        (Method::GET, &[("cookie", "session=1")]),
    ];
    let mut differences = Vec::new();
    for name in names.split(' ') {
        for (number, (method, headers)) in requests.iter().enumerate() {
            let ask = async |place| {
                let url = stage.url(place, &format!("/{place}/{number}/{name}"));
                essence(&Client::default().request(method.clone(), &url, headers).await.unwrap())
            };
            for time in ["first", "second"] {
                let (agent, node) = (ask(Home).await, ask(Node).await);
                if agent != node {
                    differences.push(format!(
                        "{time} {method} {name} {headers:?}\n  agent: {agent}\n  node:  {node}"
                    ));
                }
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
