use std::io::Write;

use hearth_lab::input::log::Entry;
use hearth_lab::input::trace::{Assumed, Trace};

use crate::{Desk, assert_near, corpus, figure};

/// Requests across midnight, two to a second: day of March 2024, time of day, viewer, URL and bytes.
fn lines(format: impl Fn(u32, &str, &str, &str, u32) -> String) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(5);
    let line = |index: u32| {
        let second = 86_350 + index / 2;
        let time = format!("{:02}:{:02}:{:02}", second / 3600 % 24, second / 60 % 60, second % 60);
        let (client, object) = (format!("192.0.2.{}", rng.u8(..12)), rng.u32(..6) * rng.u32(..6));
        format(
            12 + second / 86_400,
            &time,
            &client,
            &format!("/café/{object}.ts"),
            900_000 + object * 1001,
        )
    };
    (0..200).map(line).collect()
}

fn combined() -> Vec<String> {
    lines(|day, time, client, url, bytes| {
        format!(
            r#"{client} - - [{day}/Mar/2024:{time} +0000] "GET {url} HTTP/1.1" 200 {bytes} "-" "a \"player\"""#
        )
    })
}

#[test]
fn a_log_gives_the_same_result_however_it_was_saved() {
    let desk = Desk::new();
    let replay = |content: &[u8]| {
        desk.write("log", content).json("sim replay log --no-report disk=3MB uplink=2mbit theta=2x")
    };
    let clean = replay(combined().join("\n").as_bytes());
    assert!(figure(&clean, "requests") == 200.0 && figure(&clean, "share/peer") > 0.1, "{clean}");

    let csv = lines(|day, time, client, url, bytes| {
        format!("2024-03-{day}T{time}Z,{client},{url},{bytes}")
    });
    let csv = format!("time,client,url,bytes\n{}\n", csv.join("\n"));
    let german = lines(|day, time, client, url, bytes| {
        format!("\"{url}\"; {day}.03.2024;{time};{client};{}.{:03}", bytes / 1000, bytes % 1000)
    });
    let german = format!(
        "Video;;;;\r\n;;;;\r\nURL; Date;TIME;Client IP;Size\r\n{}\r\n;;;;\r\n",
        german.join("\r\n\r\n")
    );
    let american = lines(|day, time, client, url, bytes| {
        format!("3/{day}/2024 {time}\t{client}\t{url}\t{bytes}")
    });
    let varnish = lines(|day, time, client, url, bytes| {
        format!(
            r#"tv.example:80 {client} - - [{day}/Mar/2024:{time} +0000] "GET {url} HTTP/2.0" 200 {bytes}"#
        )
    });
    let mut shuffled = combined();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(csv.as_bytes()).unwrap();
    for (name, content) in [
        ("csv", csv.clone().into_bytes()),
        ("bom", format!("\u{feff}{csv}").into_bytes()),
        ("utf-16", format!("\u{feff}{german}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("unmarked utf-16", csv.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("code page", encoding_rs::WINDOWS_1252.encode(&german).0.into_owned()),
        (
            "month first",
            format!("Timestamp\tuser\tpath\tbytes\r{}", american.join("\r")).into_bytes(),
        ),
        ("virtual host", varnish.join("\r\n").into_bytes()),
        ("out of order", shuffled.join("\n").into_bytes()),
        ("gzip", gzip.finish().unwrap()),
    ] {
        assert_eq!(replay(&content), clean, "{name}");
    }
    desk.write("new", combined()[120..].join("\n")).write("old", combined()[..120].join("\n"));
    assert_eq!(desk.json("sim replay new old disk=3MB uplink=2mbit theta=2x"), clean);
}

#[test]
fn a_worked_case_splits_by_tier() {
    let desk = Desk::new();
    // The origin serves a; a serves itself; a gives b half of θ, and the ISP the rest.
    desk.write(
        "log",
        "time,client,url,bytes\n0,a,/x?token=1,1000\n60,a,/x?token=2,1000\n120,b,/x?token=3,2000\n",
    );
    let homes = "sim replay log log.token_params=token bitrate=1mbit uplink=1mbit uplink_sd=0";
    let run = desk.json(homes);
    assert_eq!(run["theta"], "2x");
    for tier in ["local", "peer", "isp", "origin"] {
        assert_near(&run, &format!("share/{tier}"), 0.25, 1e-9);
    }
    assert_near(&desk.json(&format!("{homes} qoe=0.5")), "saving", 0.75, 1e-9);
    assert_near(&desk.json(&format!("{homes} routers=1")), "share/peer", 0.0, 0.0);
    assert_eq!(desk.json(&format!("{homes} theta=0"))["meets_target"], false);
}

#[test]
fn skipped_lines_are_counted_by_reason() {
    let desk = Desk::new();
    let mut log = combined();
    log[3] = "half a li".into();
    log[4] = log[4].replace("GET", "POST");
    log[5] = log[5].replace(" 200 ", " 404 ");
    log[6] = log[6].replace(".ts", ".m3u8");
    log[7] = log[7].replace("/Mar/", "/Mxr/");
    let run = desk.write("log", log.join("\n")).json("sim replay log theta=2x");
    assert_eq!((figure(&run, "requests"), figure(&run, "skipped")), (195.0, 5.0));
    assert_eq!(
        run["skipped_by_reason"],
        serde_json::json!({ "unreadable": 2, "not_get": 1, "no_content": 1, "manifest": 1 })
    );
    assert!(
        desk.text("sim replay log theta=2x")
            .contains("log, line 4: it is not in the combined log format")
    );
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line_and_cause() {
    let desk = Desk::new();
    for (content, expected) in [
        (
            "time,url\n01/02/2024 10:00,/a\n\n02/02/2024 10:00,/a\n",
            "line 4: in \"02/02/2024 10:00\" the day or the month",
        ),
        (
            "time,url\n45363.5,/a\n45363.6,/a\n",
            "line 2: the time 45363.5 may be seconds or a spreadsheet's days",
        ),
        ("time,url\nnoon,/a\n", "line 2: \"noon\" is not a time"),
        ("url,bytes\n/a,1\n\"/b,2\n/c,3\n", "line 3: a quote is never closed"),
        ("1,a,/x\n2,b,/y\n", "line 1 has several fields"),
        ("PK\x03\x04", "save it as CSV"),
        ("", "no request to replay"),
    ] {
        desk.write("log", content).refuses("sim replay log", expected);
    }
    desk.write("log", [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3]).refuses("sim replay log", "log: ");
    desk.refuses("sim replay absent", "cannot read absent");
    desk.write("log", "Zeit;Datei\n01/02/2024;/a\n02/02/2024;/a\n");
    let run =
        desk.json("sim replay log log.date_order=dmy log.columns.key=Datei log.columns.time=Zeit");
    assert_near(&run, "seconds", 86_400.0, 0.0);
}

#[test]
fn a_log_too_long_for_memory_comes_back_in_order() {
    const COUNT: i64 = 530_000;
    let mut trace = Trace::default();
    for index in 0..COUNT {
        let time = index * 7919 % COUNT;
        let entry = Entry {
            time: Some(time),
            client: Some(""),
            key: "".into(),
            bytes: Some(time as u64),
            bitrate: None,
            partial: false,
        };
        trace.add(&entry, Assumed { rate: 1.0, users: 1, size: 1 }).unwrap();
    }
    let mut next = 0;
    let in_turn = |request: hearth_lab::input::trace::Request| {
        assert_eq!((request.time, request.bytes), (next, next as u64));
        next += 1;
    };
    trace.sorted().replay(in_turn).unwrap();
    assert_eq!(next, COUNT);
}

#[test]
fn a_list_of_keys_is_replayed_with_stated_assumptions() {
    let desk = Desk::new();
    let run = desk.write("log", "a\nb\n\n a \nc\n").json("sim replay log routers=0");
    assert_near(&run, "share/isp", 0.25, 1e-9);
    assert_eq!(run["assumed"], serde_json::json!(["bytes", "client", "time"]));
    let Some(corpus) = corpus() else { return };
    let run = desk.json(&format!(
        "sim replay {} routers=0 theta=2x isp_cache=1T",
        corpus.join("traces/cache2k-web07.txt").display()
    ));
    // With room for everything, only each object's first request misses.
    assert_near(&run, "share/origin", 20_484.0 / 76_118.0, 1e-9);
}
