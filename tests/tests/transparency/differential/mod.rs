//! Random origins, played to random viewers in two homes and at the node.
//!
//! No viewer may get bytes or a status that the origin would not have given that viewer within the
//! lifetime and `token_ttl`. `HEARTH_SEED` picks other cases, `HEARTH_CASES` sets how many are
//! played, and `HEARTH_CASE` plays the one of that number.

mod case;
mod generate;
mod hits;
mod model;
mod oracle;
mod origin;
mod play;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use hearth_tests::Site;
use tokio::task::JoinSet;

use self::case::{LIVE_MANIFEST_TTL, ORIGINS, SEGMENT_TTL, TOKEN_TTL};
use self::hits::Hits;
use self::origin::ModelOrigin;
use self::play::Players;
use crate::stage::PATIENT;

const SHORT_FORM: u64 = 1000;

/// Fewer cases than this say nothing of the share of hits.
const ENOUGH_FOR_SHARES: u64 = 500;

/// No more cases are begun after this many have failed.
const MOST_FAILURES: usize = 5;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

fn chosen(cases: u64) -> Range<u64> {
    let all = 0..variable("HEARTH_CASES").unwrap_or(cases);
    variable("HEARTH_CASE").map_or(all, |case| case..case + 1)
}

/// Plays the cases, and returns their hits or the reports of those that failed.
async fn play_all(
    origin: &ModelOrigin,
    players: Players,
    cases: Range<u64>,
) -> Result<Hits, String> {
    let (seed, players) = (variable("HEARTH_SEED").unwrap_or(1), Arc::new(players));
    let (mut playing, mut hits, mut failures) = (JoinSet::new(), Hits::default(), Vec::new());
    let mut settle = |(number, outcome): (u64, Result<Hits, String>)| {
        origin.remove(number);
        match outcome {
            Ok(more) => hits.add(more),
            Err(report) => {
                failures.push(format!("HEARTH_SEED={seed} HEARTH_CASE={number}, {report}"))
            }
        }
        failures.len()
    };
    'cases: for number in cases {
        let (turn, players) = (players.turn().await, Arc::clone(&players));
        let running = origin.add(generate::case(seed, number));
        playing.spawn(async move { (number, players.play(&running, turn).await) });
        while let Some(ended) = playing.try_join_next() {
            if settle(ended.unwrap()) >= MOST_FAILURES {
                break 'cases;
            }
        }
    }
    while let Some(ended) = playing.join_next().await {
        settle(ended.unwrap());
    }
    let (failed, first) = (failures.len(), &failures[..failures.len().min(MOST_FAILURES)]);
    if failed == 0 {
        Ok(hits)
    } else {
        Err(format!("{failed} cases failed:\n\n{}", first.join("\n")))
    }
}

fn config(origin: &ModelOrigin) -> String {
    let lifetimes = [
        ("token_ttl", TOKEN_TTL),
        ("live_manifest_ttl", LIVE_MANIFEST_TTL),
        ("segment_ttl", SEGMENT_TTL),
        ("live_segment_ttl", SEGMENT_TTL),
    ];
    let lifetimes =
        lifetimes.map(|(key, time)| format!("{key} = '{}ms'\n", time.as_millis())).concat();
    let tables = ORIGINS.map(|configured| {
        let (name, keys) = (configured.name, configured.keys);
        let url = origin.server.url(&format!("/{name}/"));
        format!("[origins.{name}]\nurl = '{url}'\n{lifetimes}{keys}\n")
    });
    PATIENT.to_owned() + &tables.concat()
}

pub async fn through_hearth(cases: u64) {
    let (origin, cases) = (ModelOrigin::start(), chosen(cases));
    let mut site = Site::with_agents(&origin.server.url("/demo/"), &config(&origin), 2).await;
    site.wait_reachable().await;
    let daemons = [&site.agents[0], &site.agents[1], &site.isp];
    let players = Players::new(daemons.map(|daemon| (daemon.url(""), "/v")));
    let (count, began) = (cases.end - cases.start, Instant::now());
    let hits = play_all(&origin, players, cases).await.unwrap_or_else(|report| panic!("{report}"));
    println!("{count} cases in {:.0?}: {hits}", began.elapsed());
    if count >= ENOUGH_FOR_SHARES {
        hits.assert_fair();
    }
}

#[tokio::test]
async fn no_viewer_gets_through_hearth_what_the_origin_would_not_have_given() {
    through_hearth(SHORT_FORM).await;
}

/// The same cases with no cache in the way. A failure here is the test's own.
#[tokio::test]
async fn every_reply_that_comes_directly_is_allowed_and_none_is_a_hit() {
    let origin = ModelOrigin::start();
    let players = Players::new([(); 3].map(|()| (origin.server.url(""), "")));
    let played = play_all(&origin, players, chosen(SHORT_FORM)).await;
    let hits = played.unwrap_or_else(|report| panic!("{report}"));
    println!("{hits}");
    assert!(!hits.any(), "{hits}");
}
