//! Reachability, IPv6 and nearness.

use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use hearth_tests::rig::{Launcher, Namespace, free_port};

use super::*;

#[tokio::test]
async fn the_tracker_does_not_believe_an_address_that_it_cannot_dial() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    let someone_elses: hearth_overlay::address::ListenAddress =
        site.agents[0].config["listen"].as_str().unwrap().parse().unwrap();
    for claimed in [someone_elses.0, ([127, 0, 0, 1], free_port().unwrap()).into()] {
        let (_, reachable) =
            stranger::Stranger::join(&site, stranger::Stranger::endpoint(), vec![claimed]).await;
        assert!(!reachable, "{claimed}");
    }
}

#[tokio::test]
async fn behind_carrier_nat_a_router_downloads_and_uploads_by_dialling_out() {
    if street::reran_as_root() {
        return;
    }
    let [open, carrier, home] = [(); 3].map(|()| Namespace::create().unwrap());
    let cable = |near: &str, far: &str, to: &Namespace| {
        format!("link add {near} type veth peer name {far} netns {}", to.path())
    };
    let plug = |name: &str, address: &str| {
        format!("address add {address}/24 dev {name}\nlink set {name} up")
    };
    carrier
        .batch("ip", &[cable("up0", "wan", &open), cable("down0", "wan", &home)].join("\n"))
        .unwrap();
    carrier
        .batch("ip", &[plug("up0", "10.9.0.2"), plug("down0", "100.64.0.1")].join("\n"))
        .unwrap();
    open.batch("ip", &plug("wan", "10.9.0.1")).unwrap();
    home.batch("ip", &(plug("wan", "100.64.0.2") + "\nroute add default via 100.64.0.1")).unwrap();
    let masquerade = || {
        std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
        let mut nft = Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn()?;
        let rules = "table ip nat {\nchain out {\ntype nat hook postrouting priority 100\noifname up0 masquerade\n}\n}\n";
        nft.stdin.take().unwrap().write_all(rules.as_bytes())?;
        nft.wait()
    };
    assert!(carrier.run(masquerade).unwrap().success());

    let listener = open.run(|| std::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let origin =
        Origin::on(listener, |request| Some(Resource::file("a.ts", body_of(request.uri.path()))))
            .unwrap();
    let (folder, public): (_, IpAddr) = (tempfile::tempdir().unwrap(), [10, 9, 0, 1].into());
    let mut isp = Daemon::isp(
        Launcher::new(binary("hearth-isp")).inside(&open),
        folder.path().join("isp"),
        public,
    )
    .unwrap();
    isp.set("origins.demo.url", origin.url("/"))
        .set("networks", "10.9.0.0/24")
        .set("theta", 0)
        .start()
        .await
        .unwrap();
    let mut agents = [("open", &open, public), ("natted", &home, [100, 64, 0, 2].into())].map(
        |(name, namespace, ip)| {
            Daemon::agent(
                Launcher::new(binary("hearth-agent")).inside(namespace),
                folder.path().join(name),
                ip,
                &isp,
            )
            .unwrap()
        },
    );
    for (agent, reachable) in agents.iter_mut().zip([true, false]) {
        // One shares its interface with the ISP node, whose traffic it would take for its household's.
        agent.set("wan", "none").start().await.unwrap();
        agent
            .wait_for("be tried", |status| status["sharing"]["reachable"] == reachable)
            .await
            .unwrap();
    }
    // The NATted one serves first, while there is no link between them that it could reuse.
    for (round, (holder, viewer, path)) in
        [(1, 0, "/a.ts"), (0, 1, "/b.ts")].into_iter().enumerate()
    {
        for agent in [&agents[holder], &agents[viewer]] {
            assert!(
                agent.client().get(&agent.url(&format!("/v/demo{path}"))).await.unwrap().body
                    == body_of(path)
            );
            isp.wait_for("track it", |status| status["tracked_slices"] == round + 1).await.unwrap();
        }
        assert_eq!(count(&agents[viewer], "bytes.peer").await, SEGMENT as u64, "{path}");
    }
}

#[tokio::test]
async fn ipv6_works_throughout() {
    let origin = catalogue();
    let listen = || format!("listen = '/ip6/::1/tcp/{}'", free_port().unwrap());
    let mut site =
        Site::start(&origin.url("/"), &format!("{}\nnetworks = '::1/128'\ntheta = 0", listen()))
            .await;
    add_holder(&mut site, &listen(), "/a.ts").await;
    let viewer =
        site.add_agent(&format!("{}\nhttp = '[::1]:{}'", listen(), free_port().unwrap())).await;
    fetch(&site, viewer, "/a.ts").await;
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
    assert_eq!(site.agents[0].status().await.unwrap()["sharing"]["reachable"], true);
}

#[tokio::test]
async fn a_nearer_holder_is_preferred_to_a_faster_one() {
    const FILE: &str = "/film-2000000.bin";
    let origin = catalogue();
    let at = |ip: &str| format!("listen = '/ip4/{ip}/tcp/{}'", free_port().unwrap());
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    for ip in ["127.1.1.1", "127.2.2.2"] {
        add_holder(&mut site, &at(ip), FILE).await;
    }
    set_uploads(&mut site, &["500mbit", "20mbit"]).await;
    let viewer = site.add_agent(&at("127.2.2.3")).await;
    fetch(&site, viewer, FILE).await;
    assert_eq!(
        (count(&site.agents[0], "uploaded").await, share_of(&site.agents[viewer], "peer").await),
        (0, 1.0)
    );
}
