//! The limits on what an agent sends to the ISP node.

use hearth_overlay::frame::{self, MAX_FROM_AGENT, MAX_FROM_ISP};
use hearth_overlay::message::{Lookup, MAX_BATCH, ToAgent, ToTracker};
use hearth_store::SliceId;
use tokio::io::AsyncWriteExt;

use super::*;

/// Distinct slices that nobody has.
fn made_up(numbers: std::ops::Range<usize>) -> Vec<SliceId> {
    numbers.map(|number| SliceId(*blake3::hash(&number.to_le_bytes()).as_bytes())).collect()
}

async fn join(site: &Site) -> Stranger {
    Stranger::join(site, endpoint_at(home(0)), vec![]).await.0
}

/// Why the node has dropped it.
async fn last_word(mut stranger: Stranger) -> String {
    loop {
        if let ToAgent::Refused { reason } = stranger.hear().await {
            stranger.link.closed().await;
            return reason;
        }
    }
}

/// Waits until the node has dealt with all that was sent.
async fn catch_up(stranger: &mut Stranger) {
    stranger.tell(ToTracker::Ping { sent: Duration::ZERO }).await;
    while !matches!(stranger.hear().await, ToAgent::Pong { .. }) {}
}

#[tokio::test]
async fn a_message_or_list_over_its_limit_ends_the_session_with_the_reason() {
    let origin = catalogue();
    let mut site = Site::with_agents(&origin.url("/"), "", 1).await;
    for length in [MAX_FROM_AGENT as u32 + 1, u32::MAX] {
        let mut stranger = join(&site).await;
        stranger.control.write_u32(length).await.unwrap();
        stranger.control.flush().await.unwrap();
        let reason = last_word(stranger).await;
        assert_eq!(reason, format!("a message of {length} bytes is over the limit of 131072"));
    }

    let mut stranger = join(&site).await;
    stranger.tell(ToTracker::Announce(made_up(0..MAX_BATCH))).await;
    catch_up(&mut stranger).await;
    assert_eq!(count(&site.isp, "tracked_slices").await, 1024);
    stranger.tell(ToTracker::Announce(made_up(0..MAX_BATCH + 1))).await;
    assert_eq!(last_word(stranger).await, "a list of 1025 slices is over the limit of 1024");
    let alone = |status: &Status| status["tracked_slices"] == 0 && status["agents"] == 1;
    site.isp.wait_for("forget them", alone).await.unwrap();
    fetch(&site, 0, "/a.ts").await;
}

#[tokio::test]
async fn messages_that_nest_or_promise_without_end_are_skipped() {
    let origin = catalogue();
    let site = Site::start(&origin.url("/"), "").await;
    let (mut stranger, before) = (join(&site).await, peak_memory_mib(&site.isp));
    // A ping with an unknown field of nested lists, and lists and strings of 2^62 entries.
    let nested = [b"\xa1\x64ping\xa1\x61x".as_slice(), &[0x81; 100_000]].concat();
    let endless = |kind: u8| [b"\xa1\x68announce".as_slice(), &[kind, 0x40], &[0; 7]].concat();
    for message in [nested, endless(0x9b), endless(0x5b), endless(0x7b), vec![]] {
        stranger.control.write_u32(message.len() as u32).await.unwrap();
        stranger.control.write_all(&message).await.unwrap();
    }
    catch_up(&mut stranger).await;
    assert!(peak_memory_mib(&site.isp) < before + 16);
}

#[tokio::test]
async fn a_flood_is_slowed_to_the_rate_and_loses_nothing() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    let began = Instant::now();
    let mut stranger = join(&site).await;
    let flood = async {
        // Each counts 200 times, which makes 14,000: three seconds' worth beyond the burst.
        for at in 0..70 {
            frame::send(&mut stranger.control, &"x".repeat(102_000)).await.unwrap();
            stranger.tell(ToTracker::Announce(made_up(at..at + 1))).await;
        }
        catch_up(&mut stranger).await;
    };
    tokio::join!(flood, fetch_from(&site.isp, "/a.ts"));
    assert!(began.elapsed() >= Duration::from_secs(3), "{:?}", began.elapsed());
    assert_eq!(count(&site.isp, "tracked_slices").await, 70);
}

#[tokio::test]
async fn look_ups_that_wait_for_the_origin_are_bounded_in_number_and_memory() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = ScriptedOrigin::start(move |_| {
        held.wait();
        Answer::status(404)
    });
    let changes = "origins.demo.token_params = ['token']\norigins.demo.timeout = '2min'";
    let site = Site::start(&origin.url("/"), changes).await;
    let (mut stranger, before) = (join(&site).await, peak_memory_mib(&site.isp));
    // The shortest id there is: 3 bytes on the wire, and 80 in memory.
    let avoid = vec![hearth_overlay::PeerId::from_bytes(&[0, 0]).unwrap(); 12_000];
    for serial in 0..65 {
        let path = format!("/v/demo/{serial}.ts?token=t");
        let lookup = Lookup { path, avoid: avoid.clone(), ..Lookup::default() };
        stranger.tell(ToTracker::Lookup { serial, lookup }).await;
    }
    let answer = frame::receive(&mut stranger.control, MAX_FROM_ISP).await.unwrap();
    assert!(matches!(answer, Some(ToAgent::Found { found: None, .. })), "{answer:?}");
    assert!(peak_memory_mib(&site.isp) < before + 32);
    gate.open();
}

#[tokio::test]
async fn an_agent_that_never_reads_its_answers_is_dropped() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    let (mut stranger, ping) = (join(&site).await, ToTracker::Ping { sent: Duration::ZERO });
    let mut sent = 0;
    while frame::send(&mut stranger.control, &ping).await.is_ok() {
        sent += 1;
        assert!(sent < 100_000, "it is kept");
    }
    fetch(&site, 0, "/a.ts").await;
    assert_eq!(share_of(&site.agents[0], "origin").await, 1.0);
    assert_eq!(count(&site.agents[0], "origin.requests").await, 0);
}

/// Five agents at one address each announce more than one may.
pub async fn announce_without_end() {
    const EACH: usize = (1 << 18) + MAX_BATCH;
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    for (agent, tracked) in [1 << 18, 2 << 18, 3 << 18, 1 << 20, 1 << 20].into_iter().enumerate() {
        let mut stranger = join(&site).await;
        for first in (agent * EACH..(agent + 1) * EACH).step_by(MAX_BATCH) {
            stranger.tell(ToTracker::Announce(made_up(first..first + MAX_BATCH))).await;
        }
        catch_up(&mut stranger).await;
        stranger.stay();
        assert_eq!(count(&site.isp, "tracked_slices").await, tracked);
    }
    println!("one address took the ISP node to {} MiB", peak_memory_mib(&site.isp));
    add_holder(&mut site, "", "/a.ts").await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/a.ts").await;
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
}
