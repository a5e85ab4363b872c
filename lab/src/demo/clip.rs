//! The demo's video, which `lab/clip/make.sh` generates.

macro_rules! embed {
    ($($name:literal),+) => {
        &[$(($name, include_bytes!(concat!("../../clip/", $name)))),+]
    };
}

/// Where a player starts.
pub const ENTRY: &str = "/master.m3u8";

#[rustfmt::skip]
static FILES: &[(&str, &[u8])] = embed!(
    "master.m3u8", "index.m3u8",
    "0.ts", "1.ts", "2.ts", "3.ts", "4.ts", "5.ts", "6.ts", "7.ts",
    "8.ts", "9.ts", "10.ts", "11.ts", "12.ts", "13.ts", "14.ts", "15.ts"
);

/// The file that the last part of `path` names.
pub fn file(path: &str) -> Option<&'static [u8]> {
    let name = path.rsplit('/').next()?;
    FILES.iter().find(|(known, _)| *known == name).map(|(_, bytes)| *bytes)
}
