//! ffmpeg as a player.

use std::process::Stdio;
use std::time::Duration;

/// Far beyond any healthy run, so that a stall fails the test and does not hang it.
const PLAY_TIMEOUT: Duration = Duration::from_secs(120);

/// The MD5 of every decoded frame of the first video stream at a URL or path.
pub async fn frames(input: &str) -> Vec<String> {
    frames_with(&[], input, &["-map", "0:v:0"]).await
}

/// Like [`frames`], with ffmpeg's options for the input (`-ss`) and the output (`-map`).
pub async fn frames_with(before: &[&str], input: &str, after: &[&str]) -> Vec<String> {
    let mut command = tokio::process::Command::new("ffmpeg");
    command.args(["-nostdin", "-v", "error", "-threads", "1"]).args(before).args(["-i", input]);
    command.args(after).args(["-vsync", "passthrough", "-f", "framemd5", "-"]);
    command.env_remove("http_proxy").stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(PLAY_TIMEOUT, command.output()).await;
    let output = output.expect("ffmpeg stalled").expect("cannot run ffmpeg; ./test installs it");
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "ffmpeg cannot play {input}: {complaints}");
    let hashes: Vec<_> = (String::from_utf8_lossy(&output.stdout).lines())
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| Some(line.rsplit(',').next()?.trim().to_owned()))
        .collect();
    assert!(!hashes.is_empty(), "no frames in {input}: {complaints}");
    hashes
}
