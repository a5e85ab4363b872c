//! What each fuzz target does with its input. A panic is a finding.
//!
//! `tests/tests/hardening` includes this module too, to replay the seeds and findings in CI.

pub mod config;
pub mod files;
pub mod http;
pub mod lab;
pub mod media;
pub mod wire;

use std::path::PathBuf;

/// A folder of this thread's own, holding `name` with these contents.
fn scratch_file(name: &str, contents: &[u8]) -> PathBuf {
    thread_local!(static FOLDER: tempfile::TempDir = tempfile::tempdir().unwrap());
    let path = FOLDER.with(|folder| folder.path().join(name));
    std::fs::write(&path, contents).unwrap();
    path
}
