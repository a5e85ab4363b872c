//! The caches that are compared, each on the server's core and without an access log.

use std::any::Any;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hearth_lab::rig::{Client, Daemon, Launcher, free_port};

use crate::stage::{Stage, pinned, root_of};
use crate::usage::Usage;

const NGINX: &str = include_str!("../nginx.conf");

/// What Varnish need not write to its shared log for each hit.
const UNLOGGED: &str = "-ReqHeader,-ReqUnset,-RespHeader,-RespUnset,-ReqMethod,-ReqURL,-ReqProtocol,\
    -RespProtocol,-RespStatus,-RespReason,-VCL_call,-VCL_return,-Timestamp,-ReqStart,-ReqAcct,-Hit";

/// A running cache. Dropping it ends it.
pub struct Server {
    pub name: &'static str,
    /// Where it serves the origin's root.
    pub root: String,
    pub usage: Usage,
    _process: Box<dyn Any>,
}

impl Server {
    pub async fn hearth(mut isp: Daemon) -> Result<Self> {
        isp.start().await?;
        Ok(Self {
            name: "Hearth",
            root: root_of(&isp),
            usage: Usage::of(&isp)?,
            _process: Box::new(isp),
        })
    }

    pub async fn nginx(stage: &Stage) -> Result<Self> {
        let (folder, port) = (stage.folder("nginx")?, free_port()?);
        // Its workers must be able to reach the scratch folder.
        let user = if rustix::process::geteuid().is_root() { "user root;\n" } else { "" };
        let config = NGINX
            .replace("PORT", &port.to_string())
            .replace("ORIGIN", &stage.origin.address().to_string());
        std::fs::write(folder.join("nginx.conf"), format!("{user}{config}"))?;
        let nginx = pinned(stage.cores.server, "nginx").arg("-p").arg(&folder);
        Self::start(
            "nginx",
            nginx.arg("-c").arg("nginx.conf").arg("-e").arg("stderr"),
            &folder,
            port,
        )
        .await
    }

    /// Varnish with `bytes` of storage, in its own memory or else in a file that it maps.
    pub async fn varnish(stage: &Stage, bytes: u64, in_memory: bool) -> Result<Self> {
        let (folder, port) = (stage.folder("varnish")?, free_port()?);
        let storage = match in_memory {
            true => format!("malloc,{bytes}"),
            false => format!("file,{},{bytes}", folder.join("storage").display()),
        };
        let mut varnish = pinned(stage.cores.server, "varnishd").arg("-F").arg("-n").arg(&folder);
        for (flag, value) in [
            ("-j", "none"),
            ("-T", "none"),
            ("-a", &format!("127.0.0.1:{port}")),
            ("-b", &stage.origin.address().to_string()),
            ("-s", &storage),
            ("-p", "thread_pools=1"),
            ("-p", "thread_pool_min=100"),
            ("-p", &format!("vsl_mask={UNLOGGED}")),
        ] {
            varnish = varnish.arg(flag).arg(value);
        }
        Self::start("Varnish", varnish, &folder, port).await
    }

    async fn start(
        name: &'static str,
        launcher: Launcher,
        folder: &Path,
        port: u16,
    ) -> Result<Self> {
        let (log, root) = (folder.join("log"), format!("http://127.0.0.1:{port}"));
        let (mut process, began) = (launcher.spawn(&log)?, Instant::now());
        while Client::default().get(&format!("{root}/")).await.is_err() {
            let starting = process.exit_status().is_none() && began.elapsed().as_secs() < 30;
            ensure!(starting, "{name} did not start: {}", std::fs::read_to_string(&log)?);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(Self { name, root, usage: Usage(process.id()), _process: Box::new(process) })
    }
}
