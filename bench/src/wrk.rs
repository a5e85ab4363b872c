//! HTTP load: wrk, asking for segments at random.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::content::Segments;
use crate::stage::{Stage, pinned};
use crate::usage::Usage;

const CONNECTIONS: u32 = 64;

/// Takes the path of a file that lists the paths to ask for.
const SCRIPT: &str = r#"
local requests = {}
function init(args)
  for path in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("GET", wrk.path:gsub("/$", "") .. path)
  end
  math.randomseed(os.time())
end
function request() return requests[math.random(#requests)] end
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"bytes":%d,"micros":%d,"p99_micros":%d,"errors":%d}', summary.requests,
    summary.bytes, summary.duration, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

#[derive(Deserialize)]
struct Summary {
    requests: f64,
    bytes: f64,
    micros: f64,
    p99_micros: f64,
    errors: u64,
}

/// What one run gave.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub per_second: f64,
    pub p99_ms: f64,
    /// The server's processor time for one request.
    pub cost_micros: f64,
}

/// Loads the server at `root`, which must answer every request from its cache.
pub fn run(stage: &Stage, root: &str, server: Usage, segments: Segments) -> Result<Run> {
    let folder = stage.folder("wrk")?;
    let (script, paths) = (folder.join("script.lua"), folder.join("paths"));
    std::fs::write(&script, SCRIPT)?;
    std::fs::write(
        &paths,
        (0..segments.count).map(|at| segments.path(at) + "\n").collect::<String>(),
    )?;
    let wrk = pinned(stage.cores.load, "wrk")
        .arg("-t1")
        .arg(format!("-c{CONNECTIONS}"))
        .arg(format!("-d{}s", stage.run_time.as_secs()))
        .arg("-s")
        .arg(script)
        .arg(root)
        .arg("--")
        .arg(paths);

    let (misses, before) = (stage.origin.total().requests, server.processor_time()?);
    let output = wrk.output()?;
    let spent = server.processor_time()?.saturating_sub(before);
    let summary =
        output.stdout.trim_ascii().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let summary: Summary = serde_json::from_slice(summary)
        .with_context(|| format!("wrk failed: {}", String::from_utf8_lossy(&output.stderr)))?;
    ensure!(summary.errors == 0, "{} requests to {root} failed", summary.errors);
    ensure!(summary.bytes >= summary.requests * segments.size as f64, "{root} sent short bodies");
    ensure!(stage.origin.total().requests == misses, "{root} went to the origin during a run");
    Ok(Run {
        per_second: summary.requests / summary.micros * 1e6,
        p99_ms: summary.p99_micros / 1e3,
        cost_micros: spent.as_secs_f64() * 1e6 / summary.requests,
    })
}
