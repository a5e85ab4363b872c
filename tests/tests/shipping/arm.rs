//! The ARM agents under qemu, beside native ones.

use std::path::PathBuf;

use bytes::Bytes;
use hearth_tests::rig::Launcher;
use hearth_tests::{
    Answer, Client, Fixture, SLICE, ScriptedOrigin, Site, count, frames, random_body,
};

use crate::{repository, wait_tracked};

const AARCH64: Machine = Machine {
    target: "aarch64-unknown-linux-musl",
    qemu: "qemu-aarch64-static",
    cpu: "cortex-a53",
};

/// The weakest router that is packaged for has no NEON.
const ARMV7: Machine = Machine {
    target: "armv7-unknown-linux-musleabihf",
    qemu: "qemu-arm-static",
    cpu: "cortex-a9,neon=off",
};

/// With θ at 0 the ISP never helps, however slow the emulation is.
const PEERS_ONLY: &str = "theta = '0'\nstartup = '20s'";
const NATIVE: usize = 0;
const EMULATED: usize = 1;

struct Machine {
    target: &'static str,
    qemu: &'static str,
    cpu: &'static str,
}

/// The folder with an agent for each target: `HEARTH_ARM_AGENTS=dist` tests the real builds.
pub fn agents_folder() -> PathBuf {
    let folder = repository(&std::env::var("HEARTH_ARM_AGENTS").unwrap_or("dist/quick".into()));
    for machine in [AARCH64, ARMV7] {
        let agent = folder.join(machine.target).join("hearth-agent");
        assert!(agent.exists(), "{} is missing: run cross/build --quick", agent.display());
    }
    folder
}

impl Machine {
    async fn beside_a_native_agent(&self, origin_url: &str) -> Site {
        let mut site = Site::with_agents(origin_url, PEERS_ONLY, 1).await;
        let mut agent = site.unstarted_agent("");
        let program = agents_folder().join(self.target).join("hearth-agent");
        agent.launcher = Launcher::new(self.qemu).arg("-cpu").arg(self.cpu).arg(program);
        agent.start().await.unwrap();
        site.agents.push(agent);
        site.wait_reachable().await;
        site
    }

    async fn holds_and_views(&self) {
        let film = Fixture::HlsTs;
        let origin = film.origin();
        let mut site = self.beside_a_native_agent(&origin.url("/")).await;
        let turns = [("low", NATIVE, EMULATED), ("high", EMULATED, NATIVE)];
        for (turn, (rendition, holder, viewer)) in (1..).zip(turns) {
            let playlist = format!("/{rendition}/index.m3u8");
            let expected = frames(&origin.url(&playlist)).await;
            assert_eq!(frames(&site.url(holder, &playlist)).await, expected);
            wait_tracked(&site, turn * Fixture::SECONDS as u64).await;
            assert_eq!(frames(&site.url(viewer, &playlist)).await, expected);

            let segments =
                (0..Fixture::SECONDS).map(|n| film.read(&format!("/{rendition}/{n}.ts")));
            let video: u64 = segments.map(|segment| segment.len() as u64).sum();
            let shared = count(&site.agents[viewer], "bytes.peer").await;
            assert!(
                shared > video / 2,
                "{rendition}: {shared} of {video} bytes came from the peer"
            );
        }
        assert!(site.agents[EMULATED].stop().await.unwrap().success());
    }
}

#[tokio::test]
async fn the_aarch64_agent_holds_and_views() {
    AARCH64.holds_and_views().await;
}

#[tokio::test]
async fn the_armv7_agent_holds_and_views() {
    ARMV7.holds_and_views().await;
}

#[tokio::test]
async fn the_armv7_agent_serves_ranges_past_4_gib() {
    const EDGE: usize = 1 << 32;
    const LENGTH: usize = EDGE + 3 * SLICE + 12_345;
    // Untouched pages take no memory. An offset cut to 32 bits would read the zeros at the start.
    let mut film = vec![0; LENGTH];
    film[EDGE - SLICE..].copy_from_slice(&random_body(1, LENGTH - EDGE + SLICE));
    let film = Bytes::from(film);
    let answer = Answer::ok(film.clone()).cache("max-age=3600").header("etag", "\"1\"");
    let origin = ScriptedOrigin::start(move |_| answer.clone());
    let mut site = ARMV7.beside_a_native_agent(&origin.url("/")).await;

    let read = async |site: &Site, agent, range: std::ops::Range<usize>| {
        let url = site.url(agent, "/long.bin");
        let reply =
            Client::default().get_range(&url, range.start as u64..range.end as u64).await.unwrap();
        let expected = format!("bytes {}-{}/{LENGTH}", range.start, range.end - 1);
        assert_eq!(reply.header("content-range"), expected);
        assert!(reply.body == film[range], "wrong bytes for {expected}");
    };
    let (across, end) = (EDGE - SLICE..EDGE + SLICE, EDGE + 2 * SLICE..LENGTH);
    read(&site, EMULATED, across.clone()).await;
    read(&site, NATIVE, end.clone()).await;
    wait_tracked(&site, 4).await;
    read(&site, NATIVE, across).await;
    read(&site, EMULATED, end).await;
    for agent in &site.agents {
        assert!(count(agent, "bytes.peer").await >= SLICE as u64);
    }

    site.agents[EMULATED].restart().await.unwrap();
    read(&site, EMULATED, EDGE - 7..EDGE + 9).await;
    assert_eq!(count(&site.agents[EMULATED], "bytes.local").await, 16);
}
