//! Nothing from before a purge or an invalidation is served after it.

use std::time::Duration;

use hearth_tests::{Answer, Client, Gate};
use http::{Method, Request};

use crate::stage::Place::{Neighbour, Node};
use crate::stage::*;

const PATH: &str = "/film/a.ts";

/// Where the origin's first reply waits.
#[derive(Clone, Copy)]
enum Held {
    BeforeHeaders,
    InTheBody,
}

fn edition(name: &str) -> bytes::Bytes {
    video(&format!("the {name} edition"), LENGTH)
}

/// A viewer at `first` asks, and `meanwhile` happens while the origin is sending the old edition.
async fn only_the_new_edition_is_left(first: Place, held: Held, meanwhile: impl AsyncFn(&Stage)) {
    let gate = Gate::default();
    let waiting = gate.clone();
    let stage = Stage::start("", move |asked| {
        let answer = |name| Answer::ok(edition(name)).tagged().cache(HOUR);
        match (asked.earlier, held) {
            _ if asked.method == "PUT" => Answer::status(204),
            (0, Held::BeforeHeaders) => {
                waiting.wait();
                answer("old")
            }
            (0, Held::InTheBody) => answer("old").pause_after(LENGTH / 2, &waiting),
            _ => answer("new"),
        }
    })
    .await;
    // What the viewer who asked before the purge gets is left open.
    let viewer = async { drop(Client::default().get(&stage.url(first, PATH)).await) };
    tokio::join!(viewer, async {
        stage.until_asked(PATH).await;
        // The reply gets as far as it can, and then the order reaches the routers.
        sleep_ms(300).await;
        meanwhile(&stage).await;
        sleep_ms(1000).await;
        gate.open();
    });
    for place in EVERYWHERE {
        stage.expect(place, PATH, &[], (200, edition("new"))).await;
    }
}

async fn purge(stage: &Stage, order: &'static str) {
    let order = Request::post(stage.site.isp.admin_url("/purge")).body(order.into()).unwrap();
    Client::default().send(order).await.unwrap().success().unwrap();
}

const BY_URL: &str = r#"{"url": "/v/demo/film/a.ts"}"#;

async fn purge_by_each_scope(held: Held) {
    let orders = [BY_URL, r#"{"title": "demo/film/"}"#, r#"{"origin": "demo"}"#];
    for (first, order) in EACH_DAEMON.into_iter().cycle().zip(orders.into_iter().chain([BY_URL])) {
        only_the_new_edition_is_left(first, held, async |stage| purge(stage, order).await).await;
    }
}

#[tokio::test]
async fn a_reply_that_begins_after_a_purge_but_was_asked_for_before_is_not_stored() {
    purge_by_each_scope(Held::BeforeHeaders).await;
}

#[tokio::test]
async fn a_reply_that_is_half_sent_at_a_purge_is_not_stored() {
    purge_by_each_scope(Held::InTheBody).await;
}

#[tokio::test]
async fn a_viewer_who_asks_after_a_purge_does_not_join_the_fetch_from_before() {
    let meanwhile = async |stage: &Stage| {
        purge(stage, BY_URL).await;
        for place in [Node, Neighbour] {
            let viewer = stage.expect(place, PATH, &[], (200, edition("new")));
            let served = tokio::time::timeout(Duration::from_secs(10), viewer).await;
            assert!(served.is_ok(), "a viewer at {place} waits for the purged reply");
        }
    };
    only_the_new_edition_is_left(Place::Home, Held::BeforeHeaders, meanwhile).await;
}

#[tokio::test]
async fn a_reply_that_was_asked_for_before_a_put_is_not_stored() {
    for first in EACH_DAEMON {
        let put = async |stage: &Stage| {
            let reply = Client::default().request(Method::PUT, &stage.url(first, PATH), &[]).await;
            assert_eq!(reply.unwrap().status, 204);
        };
        only_the_new_edition_is_left(first, Held::BeforeHeaders, put).await;
    }
}
