//! A slow neighbour that holds the lowest rendition does not keep a real player there.

use hearth_tests::rig::Profile;
use hearth_tests::street::{Home, Street, reran_as_root};
use hearth_tests::{Answer, Fixture, count};
use serde_json::json;

use crate::browser::play_in;

/// The high rendition needs three times the low one's rate, and θ is twice that.
async fn climbs_as_it_does_alone(fixture: Fixture, low: fn(usize) -> String) {
    if reran_as_root() {
        return;
    }
    let mut reports = Vec::new();
    for held in [0, Fixture::SECONDS] {
        let folder = fixture.folder();
        let homes = ["300kbit", "10mbit"].map(Home::with_uplink);
        let street = Street::start(Profile::Dsl, &homes, "", move |asked| {
            Answer::file(&folder, &asked.path)
        })
        .await;
        for index in 0..held {
            street.get(0, &low(index)).await;
        }
        street.wait_tracked(held).await;
        let report =
            play_in(&street.network.homes[1], "adaptiveFromCold", &street.url(1, fixture.entry()))
                .await;
        println!("with {held} segments at the neighbour: {report}");
        assert_eq!((&report["stalls"], &report["errors"]), (&json!(0), &json!([])), "{report:#}");
        assert_eq!(count(&street.agents[1], "neighbours").await > 0, held > 0);
        reports.push(report["heights"].as_array().unwrap().last().cloned());
    }
    assert_eq!(reports, [Some(json!(180)), Some(json!(180))]);
}

#[tokio::test]
async fn hls_js() {
    climbs_as_it_does_alone(Fixture::HlsFmp4, |index| format!("/low/{index}.m4s")).await;
}

#[tokio::test]
async fn dash_js() {
    climbs_as_it_does_alone(Fixture::Dash, |index| format!("/0-{}.m4s", index + 1)).await;
}
