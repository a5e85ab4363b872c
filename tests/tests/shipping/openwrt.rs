//! The layout of the OpenWrt packages, and the LuCI page.

use std::process::Command;

use hearth_tests::{Site, binary};
use serde_json::{Value, json};

use crate::{assert_mentions, clip_origin, output_of, repository, shell, watch_and_keep};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Lists a gzipped tar as `MODE OWNER PATH`, less its folders.
const LIST: &str = "tar -tvzf \"$1\" | awk '!/^d/ { print $1, $2, $6 }'";

#[test]
fn the_packages_are_laid_out_as_opkg_expects() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let mut build = Command::new(repository("packaging/openwrt/build"));
    build.arg("--agents").arg(crate::arm::agents_folder()).arg("--out").arg(folder);
    output_of(&mut build);

    for (architecture, machine) in [
        ("aarch64_cortex-a53", "AArch64"),
        ("aarch64_cortex-a72", "AArch64"),
        ("aarch64_generic", "AArch64"),
        ("arm_cortex-a7_neon-vfpv4", "hard-float ABI"),
        ("arm_cortex-a15_neon-vfpv4", "hard-float ABI"),
        ("arm_cortex-a9_vfpv3-d16", "hard-float ABI"),
    ] {
        let package = format!("hearth-agent_{VERSION}-r1_{architecture}.ipk");
        let members = shell(folder, "tar -xvzf \"$1\"", &package);
        assert_eq!(members, "./debian-binary\n./data.tar.gz\n./control.tar.gz\n");
        for archive in [&package, "data.tar.gz", "control.tar.gz"] {
            let magic =
                shell(folder, "gzip -dc \"$1\" >plain; head -c 264 plain | tail -c 7", archive);
            assert_eq!(magic, "ustar  ", "{archive} is not GNU tar");
        }
        assert_eq!(
            shell(folder, LIST, "data.tar.gz"),
            "-rw-r--r-- 0/0 ./etc/config/hearth\n\
             -rwxr-xr-x 0/0 ./etc/init.d/hearth\n\
             -rw-r--r-- 0/0 ./lib/upgrade/keep.d/hearth-agent\n\
             -rwxr-xr-x 0/0 ./usr/bin/hearth-agent\n\
             -rwxr-xr-x 0/0 ./usr/libexec/hearth-rebind\n"
        );
        let unpack = "tar -xzf data.tar.gz; tar -xzf control.tar.gz; cat control conffiles";
        let fields = [
            &*format!("Architecture: {architecture}\n"),
            "Require-User: hearth=",
            "\n/etc/config/hearth\n",
        ];
        assert_mentions(&shell(folder, unpack, ""), &fields);
        let program = shell(folder, "readelf -hl usr/bin/hearth-agent", "");
        assert!(program.contains(machine) && !program.contains("INTERP"), "{program}");
    }

    // The scripts hand over to OpenWrt's functions, in the root that is being installed into.
    let scripts = "echo 'default_postinst() { echo in $pkgname; }; default_prerm() { echo out $pkgname; }' \
        >lib/functions.sh; export IPKG_INSTROOT=$PWD; busybox ash postinst; busybox ash prerm";
    assert_eq!(shell(folder, scripts, ""), "in hearth-agent\nout hearth-agent\n");
    let mut get = Command::new(binary("hearth-agent"));
    let identity =
        output_of(get.args(["get", "identity", "-c", "etc/config/hearth"]).current_dir(folder));
    let with_https = "echo option lan_https 1 >>etc/config/hearth; \
        \"$1\" get certificate_dir -c etc/config/hearth";
    let certificates = shell(folder, with_https, binary("hearth-agent"));
    let kept = shell(folder, "cat lib/upgrade/keep.d/hearth-agent", "");
    assert_eq!(kept, format!("{identity}{}/\n", certificates.trim()));
    assert_mentions(&shell(folder, "cat prerm", ""), &["hearth-rebind remove\ndefault_prerm"]);

    shell(folder, "tar -xzf \"$1\"", format!("luci-app-hearth_{VERSION}-r1_all.ipk"));
    assert_eq!(
        shell(folder, LIST, "data.tar.gz"),
        "-rw-r--r-- 0/0 ./usr/share/luci/menu.d/luci-app-hearth.json\n\
         -rw-r--r-- 0/0 ./usr/share/rpcd/acl.d/luci-app-hearth.json\n\
         -rw-r--r-- 0/0 ./www/luci-static/resources/view/hearth.js\n"
    );
}

/// Renders the view over what `hearth-agent status` gave, and tries `typed` in its fields.
fn luci_view(result: Value, typed: Value) -> Value {
    let mut node = Command::new("node");
    node.arg(repository("tests/browser/luci-view.mjs"))
        .arg(repository("packaging/openwrt/luci-app-hearth"));
    serde_json::from_str(&output_of(node.arg(result.to_string()).arg(typed.to_string()))).unwrap()
}

#[tokio::test]
async fn the_luci_page_shows_the_live_status_and_agrees_with_the_agent_on_values() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    site.add_agent("preload = 'always'").await;
    watch_and_keep(&site, 0, "/a.mp4").await;
    let address = site.isp.overlay_address().unwrap();
    let typed = json!([
        ["enabled", "1"],
        ["lan_https", "1"],
        ["isp", address],
        ["isp", "/ip4/192.0.2.1/tcp/4401"],
        ["isp", "192.0.2.1"],
        ["upload", "0"],
        ["upload", "auto"],
        ["upload", "5mbit"],
        ["upload", "500 kbit/s"],
        ["upload", "1 MB/s"],
        ["upload", "5"],
        ["upload", "fast"],
        ["quota", "200GiB"],
        ["quota", "1,5 GB"],
        ["cache_size", "512M"],
        ["cache_size", "1.5 GiB"],
        ["cache_size", "5mbit"],
        ["data_dir", "/mnt/usb stick/hearth"],
        ["preload", "01:00-06:00"],
        ["preload", "23:30 - 5:00"],
        ["preload", "always"],
        ["preload", "1-6"],
        ["preload_share", "25"],
        ["preload_share", "100%"],
        ["preload_share", "0"],
    ]);
    let status = site.agents[0].run("status").unwrap();
    let view = luci_view(json!({ "code": 0, "stdout": status }), typed.clone());
    let shown = [
        "Connected",
        "Sharing with neighbours.",
        "293 KiB from origins",
        "your ISP sees",
        "HTTPS Off",
        "Held for others 0 B of at most 128 MiB.",
    ];
    assert_mentions(view["text"].as_str().unwrap(), &shown);

    let file = site.folder().join("hearth");
    for (pair, accepted) in
        typed.as_array().unwrap().iter().zip(view["accepted"].as_array().unwrap())
    {
        let (key, value) = (pair[0].as_str().unwrap(), &pair[1]);
        let text = format!(
            "config agent main\noption data_dir /d\noption isp {address}\noption {key} {value}\n"
        );
        std::fs::write(&file, text).unwrap();
        let check = Command::new(binary("hearth-agent")).args(["check", "-c"]).arg(&file).output();
        assert_eq!(*accepted, check.unwrap().status.success(), "{pair}");
    }

    let view = luci_view(json!({ "code": 1, "stderr": "<img src=x>" }), json!([]));
    assert_mentions(view["text"].as_str().unwrap(), &["No status: <img src=x>"]);
}
