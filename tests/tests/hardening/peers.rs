//! Dishonest peers get nothing, and harm no playback.
//!
//! `sharing` has those that send wrong bytes, overstate their uplink or make up a grant.

use hearth_overlay::grant::{GRANT_LIFE, Grant};
use hearth_overlay::link::{Incoming, Kind, Link, Protocol, Stream};
use hearth_overlay::message::{Holder, Lookup, ToAgent, ToTracker};
use hearth_overlay::transfer::{Download, Expected, SliceRequest};
use hearth_overlay::{PeerId, frame};
use hearth_policy::schedule::Fault;
use hearth_policy::units::Rate;
use hearth_store::SliceName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const PATH: &str = "/a.ts";

/// Joins the tracker, and gets its grant for the first slice of `path` at the only holder.
async fn granted(site: &Site, endpoint: &Endpoint, path: &str) -> (Stranger, Holder) {
    let (mut member, _) = Stranger::join(site, endpoint.clone(), vec![]).await;
    let holder = member.look_up(path).await.unwrap().holders.remove(0);
    (member, holder)
}

async fn call(endpoint: &Endpoint, holder: &Holder) -> std::io::Result<(Link, Incoming)> {
    endpoint.dial(holder.addresses[0], holder.peer, Kind::Neighbours).await
}

/// Shows `grant` to `holder` for [`PATH`], and returns how it is refused.
async fn refusal(endpoint: &Endpoint, holder: &Holder, grant: Grant) -> Option<Fault> {
    let Ok((link, _up)) = call(endpoint, holder).await else { return Some(Fault::Gone) };
    let name = SliceName { key: "demo/a.ts", index: 0 };
    let slice = Expected { id: Stranger::id_of(PATH), name, length: SEGMENT };
    Download::start(&link, slice, grant, 0..1, None).await.err()
}

/// A new viewer at another address gets all of [`PATH`] from its neighbours. Needs θ = 0.
async fn neighbours_still_serve(site: &mut Site) {
    let listen = format!("listen = '/ip4/{}/tcp/{}'", home(50), rig::free_port().unwrap());
    let viewer = site.add_agent(&listen).await;
    fetch(site, viewer, PATH).await;
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
}

async fn site_with_holder(origin: &Origin, changes: &str) -> Site {
    let mut site = Site::start(&origin.url("/"), &format!("theta = 0\n{changes}")).await;
    add_holder(&mut site, "", PATH).await;
    site.wait_reachable().await;
    site
}

#[tokio::test]
async fn peers_that_announce_what_they_lack_give_way_to_the_true_holder() {
    for (conduct, liars) in [(Conduct::Deny, 5), (Conduct::Stall, 1)] {
        let origin = catalogue();
        let mut site = site_with_holder(&origin, "").await;
        for _ in 0..liars {
            Stranger::pose_as_holder_of(&site, &[PATH], conduct).await;
        }
        let viewer = site.add_agent("").await;
        fetch(&site, viewer, PATH).await;
        assert!(count(&site.agents[viewer], "neighbours").await > liars, "{conduct:?}");
        assert_eq!(count(&site.agents[0], "uploaded").await, SEGMENT as u64, "{conduct:?}");
    }
}

#[tokio::test]
async fn with_only_such_peers_the_isp_serves() {
    for conduct in [Conduct::Deny, Conduct::Stall] {
        let origin = catalogue();
        let mut site = Site::start(&origin.url("/"), "").await;
        fetch_from(&site.isp, PATH).await;
        Stranger::pose_as_holder_of(&site, &[PATH], conduct).await;
        let viewer = site.add_agent("").await;
        fetch(&site, viewer, PATH).await;
        assert_eq!(share_of(&site.agents[viewer], "isp").await, 1.0, "{conduct:?}");
    }
}

#[tokio::test]
async fn a_grant_cannot_be_prolonged_nor_replayed_at_another_holder_or_after_a_restart() {
    let origin = catalogue();
    let mut site = site_with_holder(&origin, "").await;
    let thief = Stranger::endpoint();
    let (_, holder) = granted(&site, &thief, PATH).await;
    assert_eq!(refusal(&thief, &holder, holder.grant).await, None);
    let prolonged = Grant { expires_ms: holder.grant.expires_ms + 1, ..holder.grant };
    assert_eq!(refusal(&thief, &holder, prolonged).await, Some(Fault::Lacks));

    let second = add_holder(&mut site, "", PATH).await;
    let id = &site.agents[second].status().await.unwrap()["peer_id"];
    let (peer, addresses) =
        (id.as_str().unwrap().parse().unwrap(), vec![overlay_port(&site.agents[second])]);
    let other = Holder { peer, addresses, ..holder.clone() };
    assert_eq!(refusal(&thief, &other, holder.grant).await, Some(Fault::Lacks));

    site.agents[0].restart().await.unwrap();
    site.agents[0].wait_ready().await.unwrap();
    assert_eq!(refusal(&thief, &holder, holder.grant).await, Some(Fault::Lacks));
    for agent in &site.agents {
        assert_eq!(count(agent, "uploaded").await, 0);
    }
}

#[tokio::test]
async fn a_quick_run_of_requests_is_not_taken_for_too_many_streams() {
    let origin = catalogue();
    let (site, endpoint) = (site_with_holder(&origin, "").await, Stranger::endpoint());
    let (_, holder) = granted(&site, &endpoint, PATH).await;
    let (link, _up) = call(&endpoint, &holder).await.unwrap();
    let name = SliceName { key: "demo/a.ts", index: 0 };
    let slice = Expected { id: Stranger::id_of(PATH), name, length: SEGMENT };
    let ask = async |_| {
        for _ in 0..250 {
            Download::start(&link, slice, holder.grant, 0..0, None).await.unwrap();
        }
    };
    futures::future::join_all((0..4).map(ask)).await;
    assert!(!link.is_closed());
}

pub async fn replay_after_expiry() {
    let origin = catalogue();
    let (site, thief) = (site_with_holder(&origin, "").await, Stranger::endpoint());
    let (_, holder) = granted(&site, &thief, PATH).await;
    assert_eq!(refusal(&thief, &holder, holder.grant).await, None);
    tokio::time::sleep(GRANT_LIFE + Duration::from_secs(2)).await;
    assert_eq!(refusal(&thief, &holder, holder.grant).await, Some(Fault::Lacks));
}

#[tokio::test]
async fn from_outside_networks_even_a_good_grant_gets_nothing_and_nor_does_the_cache_answer() {
    let origin = catalogue();
    let mut site = site_with_holder(&origin, "networks = ['127.0.0.0/24']").await;
    let key = Keypair::generate_ed25519();
    let at = |address: [u8; 4]| Endpoint::new(&key, &[(address, 0).into()]).unwrap();
    let (inside, outside) = (at([127, 0, 0, 9]), at([127, 0, 1, 9]));
    let (member, holder) = granted(&site, &inside, PATH).await;
    assert_eq!(refusal(&outside, &holder, holder.grant).await, Some(Fault::Gone));
    assert_eq!(count(&site.agents[0], "uploaded").await, 0);
    assert_eq!(refusal(&inside, &holder, holder.grant).await, None);

    for (endpoint, served) in [(outside, false), (inside, true)] {
        let ask_the_cache = async {
            let (link, _up) =
                endpoint.dial(member.link.address, member.link.peer, Kind::Isp).await?;
            let mut stream = link.open(Protocol::Http).await?;
            stream.write_all(b"GET /v/demo/a.ts HTTP/1.1\r\nHost: x\r\n\r\n").await?;
            stream.flush().await?;
            stream.read_exact(&mut [0; 10_000]).await
        };
        assert_eq!(ask_the_cache.await.is_ok(), served);
    }
    neighbours_still_serve(&mut site).await;
}

#[tokio::test]
async fn false_accusations_count_only_for_the_accuser() {
    let origin = catalogue();
    let mut site = site_with_holder(&origin, "").await;
    let (_, honest) = granted(&site, &Stranger::endpoint(), PATH).await;
    for number in 0..10 {
        let (mut accuser, _) = Stranger::join(&site, endpoint_at(home(number)), vec![]).await;
        let useless = Lookup { measured: vec![(honest.peer, Rate::ZERO)], ..Lookup::default() };
        for lookup in [useless, Lookup { avoid: vec![honest.peer], ..Lookup::default() }] {
            assert!(accuser.look_up_with(PATH, lookup).await.unwrap().holders.is_empty());
        }
        accuser.tell(ToTracker::Withdraw(vec![Stranger::id_of(PATH)])).await;
        accuser.tell(ToTracker::Offer { uplink: Rate::ZERO, downloaders: vec![honest.peer] }).await;
        accuser.look_up(PATH).await;
        accuser.stay();
    }
    let (_, afterwards) = granted(&site, &Stranger::endpoint(), PATH).await;
    assert_eq!((afterwards.peer, afterwards.rate), (honest.peer, honest.rate));
    neighbours_still_serve(&mut site).await;
}

/// Asks for the first slice of a large file, which a window cannot hold, and reads none of it.
async fn ask_and_never_read(site: &Site, path: &str) -> ((Link, Incoming), Stream) {
    let (mut member, _) = Stranger::join(site, endpoint_at(home(0)), vec![]).await;
    let mut found = member.look_up(path).await.unwrap();
    let holder = found.holders.remove(0);
    let link = call(&member.endpoint, &holder).await.unwrap();
    let mut stream = link.0.open(Protocol::Slice).await.unwrap();
    let (id, grant) = (found.id.unwrap(), holder.grant);
    let request = SliceRequest { id, grant, groups: 0..128, with_hashes: false };
    frame::send(&mut stream, &request).await.unwrap();
    (link, stream)
}

#[tokio::test]
async fn one_subscriber_that_never_reads_cannot_take_every_upload_slot() {
    const FILM: &str = "/film-2000000.bin";
    let origin = catalogue();
    let mut site = site_with_holder(&origin, "").await;
    fetch(&site, 0, FILM).await;
    wait_announced(&mut site, 0, 2).await;
    let hogs = futures::future::join_all((0..16).map(|_| ask_and_never_read(&site, FILM))).await;
    let full = |status: &Status| status["sharing"]["downloaders"] == 16;
    site.agents[0].wait_for("fill its slots", full).await.unwrap();
    neighbours_still_serve(&mut site).await;
    drop(hogs);
}

#[tokio::test]
async fn a_downloader_that_sends_bytes_for_the_holder_to_buffer_is_cut_off() {
    const FILM: &str = "/film-2000000.bin";
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    // So slow that the transfer outlasts the test.
    add_holder(&mut site, "upload = '100kbit'", FILM).await;
    let ((link, _up), mut stream) = ask_and_never_read(&site, FILM).await;
    let _ = (stream.write_all(&[0; 100_000]).await, stream.flush().await);
    tokio::time::timeout(Duration::from_secs(15), link.closed()).await.expect("it is kept");
}

#[tokio::test]
async fn one_subscriber_cannot_take_every_link_or_handshake_of_a_router() {
    let origin = catalogue();
    let mut site = site_with_holder(&origin, "").await;
    let (_, holder) = granted(&site, &Stranger::endpoint(), PATH).await;
    let mut links = Vec::new();
    for _ in 0..32 {
        let (link, up) = call(&endpoint_at(home(0)), &holder).await.unwrap();
        // A request that never ends keeps the link in use.
        let mut stream = link.open(Protocol::Slice).await.unwrap();
        stream.write_all(&[0]).await.unwrap();
        stream.flush().await.unwrap();
        links.push((link, up, stream));
    }
    let mut silent = Vec::new();
    for _ in 0..300 {
        silent.push(connect_from(home(0), holder.addresses[0]).await);
    }
    neighbours_still_serve(&mut site).await;
    assert!(count(&site.agents[0], "neighbours").await <= 32);
}

#[tokio::test]
async fn nobody_can_keep_a_router_dialling() {
    let origin = catalogue();
    let site = Site::start(&origin.url("/"), "").await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (endpoint, address) = (Stranger::endpoint(), listener.local_addr().unwrap());
    let answering = endpoint.clone();
    let dialled_back = tokio::spawn(async move {
        answering.accept(listener.accept().await.unwrap().0, Kind::Neighbours).await
    });
    let (mut pest, reachable) = Stranger::join(&site, endpoint, vec![address]).await;
    assert!(reachable && dialled_back.await.is_ok());
    let (mut router, _) = Stranger::join(&site, Stranger::endpoint(), vec![]).await;
    let holder: PeerId = router.endpoint.id();

    let (began, mut calls) = (Instant::now(), 0);
    for _ in 0..20 {
        for _ in 0..25 {
            pest.tell(ToTracker::Introduce { holder }).await;
        }
        pest.look_up(PATH).await;
        router.tell(ToTracker::Ping { sent: Duration::ZERO }).await;
        while let ToAgent::DialOut { .. } = router.hear().await {
            calls += 1;
        }
    }
    assert!((32..=32 + 4 * (began.elapsed().as_secs() + 1)).contains(&calls), "{calls}");
}
