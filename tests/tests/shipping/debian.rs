//! The `.deb`, and the commented configuration in it.

use std::fs;
use std::process::Command;

use hearth_tests::rig::{LOOPBACK, Launcher};
use hearth_tests::{Certificate, Daemon, Fixture, binary, frames};

use crate::{Outcome, assert_mentions, output_of, repository, shell};

#[tokio::test]
async fn the_package_has_its_manual_a_hardened_unit_and_a_node_that_plays() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    let mut build = Command::new(repository("packaging/debian/build"));
    let package = output_of(build.arg("--binary").arg(binary("hearth-isp")).arg("--out").arg(root));
    let unpack =
        "dpkg-deb --raw-extract \"$1\" .; md5sum --quiet -c DEBIAN/md5sums; cat DEBIAN/con*";
    assert_mentions(
        &shell(root, unpack, package.trim()),
        &["Depends: libc6", "/etc/hearth/isp.toml\n", "/etc/logrotate.d/hearth-isp\n"],
    );
    assert_mentions(
        &shell(root, "ls etc/logrotate.d usr/share/hearth; cat lib/systemd/system/*", ""),
        &["hearth-isp\n", "alerts.yml\n", "dashboard.json\n", "\nLogsDirectory=hearth\n"],
    );

    let manual = |page| shell(root, "man --warnings -l usr/share/man/$1.gz 2>&1", page);
    for (page, expected) in [
        ("man1/hearth-isp.1", "hearth-isp-purge(1)"),
        ("man1/hearth-isp-purge.1", "--origin"),
        ("man5/hearth-isp.toml.5", "admin_token"),
    ] {
        assert_mentions(&manual(page), &[expected]);
        assert!(!manual(page).contains("troff:"), "{}", manual(page));
    }
    let complete = ". usr/share/bash-completion/completions/hearth-isp; \
        COMP_WORDS=(hearth-isp purge --t) COMP_CWORD=2; \
        $(complete -p hearth-isp | sed 's/.*-F \\([^ ]*\\).*/\\1/') hearth-isp --t purge; echo $COMPREPLY";
    assert_eq!(shell(root, complete, ""), "--title\n");

    let unit = "sed \"s|/usr/bin/|$PWD&|\" lib/systemd/system/hearth-isp.service >hearth-isp.service; \
        systemd-analyze verify --man=no ./hearth-isp.service 2>&1; \
        systemd-analyze security --offline=true --threshold=20 ./hearth-isp.service >/dev/null";
    assert_eq!(shell(root, unit, ""), "");

    let film = Fixture::HlsTs;
    let origin = film.origin();
    let launcher = Launcher::new(root.join("usr/bin/hearth-isp"));
    let mut isp = Daemon::isp(launcher, root.join("isp"), LOOPBACK).unwrap();
    let shipped = fs::read_to_string(root.join("etc/hearth/isp.toml")).unwrap().parse().unwrap();
    let own_ports = std::mem::replace(&mut isp.config, shipped);
    isp.merge(&own_ports).set("origins.demo.url", origin.url("/")).start().await.unwrap();
    assert_eq!(
        frames(&isp.url("/v/demo/master.m3u8")).await,
        frames(&origin.url("/master.m3u8")).await
    );
}

#[test]
fn the_commented_configuration_shows_every_key_with_a_value_that_is_accepted() {
    let (folder, certificate) = (tempfile::tempdir().unwrap(), Certificate::new(&["localhost"]));
    let check = |text: &str| -> Outcome {
        let file = folder.path().join("isp.toml");
        fs::write(&file, text).unwrap();
        Command::new(binary("hearth-isp")).args(["check", "-c"]).arg(file).output().unwrap().into()
    };
    let shipped = fs::read_to_string(repository("packaging/debian/isp.toml")).unwrap();
    let lines = shipped.lines().filter(|line| !line.starts_with("# "));
    let mut all: String = lines.flat_map(|line| [line.trim_start_matches('#'), "\n"]).collect();
    let (chain, key) = (certificate.cert_file(), certificate.key_file());
    let prefixes = folder.path().join("prefixes.txt");
    fs::write(&prefixes, "192.0.2.0/24").unwrap();
    all = all.replace("/etc/hearth/prefixes.txt", prefixes.to_str().unwrap());
    let chains = ["fullchain", "origin-ca", "redis-ca", "acme-ca"].map(|name| (name, &chain));
    for (name, path) in chains.into_iter().chain([("key", &key)]) {
        all = all.replace(&format!("/etc/hearth/{name}.pem"), path.to_str().unwrap());
    }
    let outcome = check(&all);
    assert!(outcome.success, "{}", outcome.err);

    // The complaint about an unknown key lists the known ones.
    for section in
        ["", "[origins.demo]\n", "[transcoding]\n", "[cluster]\n", "[home_https]\n", "[preload]\n"]
    {
        let complaint = check(&format!("{section}zzz = 1")).err;
        let known =
            complaint.split_once("the keys here are ").unwrap().1.split(" (").next().unwrap();
        for key in known.split(", ").filter(|key| !all.contains(&format!("\n[{key}"))) {
            assert_mentions(&all, &[&format!("\n{key} = ")]);
        }
    }
}
