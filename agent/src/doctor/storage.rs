//! Checks of the cache's folder and the identity key.

use std::path::Path;

use hearth_overlay::identity;
use hearth_policy::units::Size;
use rustix::fs::{Access, access, statvfs};
use serde_json::Value;

use super::Finding;
use crate::config::Config;
use crate::disk::{Medium, nearest_existing};

const USE_EXT4: &str = "format the disk as ext4 or f2fs, which have owners and survive a power cut";

pub(super) fn cache(config: &Config, status: Option<&Value>) -> Finding {
    let (folder, size) = (config.configured_data_dir(), config.file.cache_size);
    let (name, medium) = (folder.display(), Medium::of(folder));
    if config.missing_disk.is_some() {
        let place = if medium == Medium::Ram { "in RAM" } else { "on the internal storage" };
        return Finding::warning(
            format!("no disk is mounted for {name}: it would be {place}, so nothing is cached"),
            "mount a disk there or change `data_dir`, then restart the agent",
        );
    }
    if size == Size(0) {
        return Finding::fine("`cache_size` is 0, so nothing is cached");
    }
    let cache = status.map_or(&Value::Null, |status| &status["cache"]);
    let failure = match status {
        Some(_) => cache["error"].as_str().map(str::to_owned),
        None => why_unwritable(folder),
    };
    match (failure, medium) {
        (Some(error), Medium::FatDisk) => Finding::failure(format!("{name}: {error}"), USE_EXT4),
        (Some(error), _) => Finding::failure(
            format!("{name} cannot be used: {error}"),
            "make it a folder that the agent's user owns, on a disk that is mounted read-write",
        ),
        (None, _) if cache["state"] == "off" => Finding::warning(
            format!("{name} is there, but the agent started without it"),
            "restart the agent",
        ),
        (None, Medium::FatDisk) => Finding::warning(format!("{name} is on FAT"), USE_EXT4),
        (None, Medium::Ram) => Finding::warning(
            format!("{name} is in RAM, and may take {size} of it"),
            "set `data_dir` to a folder on a disk",
        ),
        (None, _) => room(folder, size, cache["bytes"].as_u64()),
    }
}

fn why_unwritable(folder: &Path) -> Option<String> {
    let existing = nearest_existing(folder);
    if !existing.is_dir() {
        return Some(format!("{} is not a folder", existing.display()));
    }
    access(existing, Access::WRITE_OK | Access::EXEC_OK).err().map(|error| error.to_string())
}

/// `held` is known only while the agent runs.
fn room(folder: &Path, size: Size, held: Option<u64>) -> Finding {
    let disk = statvfs(nearest_existing(folder));
    let free = disk.map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    let found = format!("{} has {} free, for a cache of {size}", folder.display(), Size(free));
    let held = held.or((!folder.join("cache").exists()).then_some(0));
    match held.map(|held| Size(held.saturating_add(free))) {
        Some(room) if room < size => {
            Finding::warning(found, format!("set `cache_size` below {room}, or make room"))
        }
        _ => Finding::fine(found),
    }
}

pub(super) fn identity(config: &Config, status: Option<&Value>) -> Finding {
    let path = config.identity_path();
    let (name, in_use) = (path.display(), status.and_then(|status| status["peer_id"].as_str()));
    match identity::load(&path).map(|key| key.map(|key| key.public().to_peer_id().to_string())) {
        Ok(None) if in_use.is_none() => Finding::fine(format!("the first start will make {name}")),
        Ok(Some(id)) if in_use.is_none_or(|in_use| in_use == id) => Finding::fine(id),
        Ok(_) => Finding::warning(
            format!("the agent runs under a temporary identity, not the one in {name}"),
            "let the agent's user read and write that file, then restart the agent",
        ),
        Err(error) if error.kind() == std::io::ErrorKind::InvalidData => Finding::warning(
            format!("{name} is damaged"),
            "remove it and restart the agent, which makes a new one",
        ),
        Err(error) => Finding::warning(
            format!("cannot read {name}: {error}"),
            "run this as root or as the agent's user, and check `identity`",
        ),
    }
}
