//! Titles that overlap, are cut anew, or are purged in part.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::*;

const MASTER: &str = "demo/master.m3u8";

/// A master playlist, and its one playlist of as many segments as `length` says. `5.ts` waits for `gate`.
fn origin(length: &Arc<AtomicUsize>, gate: &Gate) -> ScriptedOrigin {
    let (length, gate) = (length.clone(), gate.clone());
    ScriptedOrigin::start(move |asked| {
        let segments: String =
            (0..length.load(SeqCst)).map(|at| format!("#EXTINF:2,\n{at}.ts\n")).collect();
        match asked.path.as_str() {
            "/master.m3u8" => {
                Answer::ok("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000000\nindex.m3u8\n")
            }
            "/index.m3u8" => {
                Answer::ok(format!("#EXTM3U\n{segments}#EXT-X-ENDLIST\n")).cache("no-cache")
            }
            "/5.ts" => Answer::ok(body_of("/5.ts")).tagged().pause_after(1000, &gate),
            path => Answer::ok(body_of(path)).tagged(),
        }
    })
}

async fn purge(site: &Site, key: &str) {
    let body = format!(r#"{{"url": "{key}"}}"#);
    let purge = http::Request::post(site.isp.admin_url("/purge")).body(body.into()).unwrap();
    assert_eq!(Client::default().send(purge).await.unwrap().status, 200);
}

async fn wait_no_orders(site: &mut Site) {
    site.isp.wait_for("end the order", |it| it["preload"]["titles"][0].is_null()).await.unwrap();
    wait_empty(&site.agents[0]).await;
}

#[tokio::test]
async fn segments_stay_while_any_order_lists_them_and_go_when_none_does() {
    let length = Arc::new(AtomicUsize::new(5));
    let origin = origin(&length, &Gate::default());
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    for title in [MASTER, "demo/index.m3u8"] {
        preload(&site.isp, &["--title", title, "--wait"]).unwrap();
    }
    assert_eq!(preload(&site.isp, &["--list"]).unwrap().matches("100% covered").count(), 2);
    preload(&site.isp, &["--cancel", "demo/index.m3u8"]).unwrap();
    assert_eq!(wait_state(&mut site.isp, "placed", "").await["held_bytes"], 5 * SEGMENT);

    length.store(3, SeqCst);
    preload(&site.isp, &["--title", MASTER, "--wait"]).unwrap();
    assert_eq!(count(&site.agents[0], "cache.slices").await, 3);

    purge(&site, "demo/index.m3u8").await;
    wait_no_orders(&mut site).await;
}

#[tokio::test]
async fn a_purge_of_a_segment_ends_an_order_that_is_still_being_fetched() {
    let gate = Gate::default();
    let origin = origin(&Arc::new(AtomicUsize::new(8)), &gate);
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    preload(&site.isp, &["--title", MASTER]).unwrap();
    eventually("it gets as far as the gate", async || !origin.gets("/5.ts").is_empty()).await;
    purge(&site, "demo/2.ts").await;
    gate.open();
    wait_no_orders(&mut site).await;
}
