//! Short films in each format, made by ffmpeg once and kept under the target folder.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use hearth_lab::rig::Origin;

use crate::site::profile_folder;

const SOURCES: &str =
    "-f lavfi -i testsrc2=size=320x180:rate=15 -f lavfi -i sine=sample_rate=48000";
const CODECS: &str = "-c:v libx264 -preset veryfast -pix_fmt yuv420p -g 15 -sc_threshold 0 -bf 0 \
    -c:a aac -b:a 32k";
const LADDER: &str = "-map 0:v -map 0:v -s:v:0 160x90 -b:v:0 100k -b:v:1 400k";
const HLS: &str = "-map 1:a -map 1:a -f hls -hls_time 1 -hls_playlist_type vod \
    -master_pl_name master.m3u8 -var_stream_map v:0,a:0,name:low+v:1,a:1,name:high";

/// A film with sound. All but `Mp4` have one-second segments, at 160x90 and at 320x180.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fixture {
    /// `master.m3u8`, `{low,high}/index.m3u8` and `{low,high}/N.ts`, from 0.
    HlsTs,
    /// The same with `N.m4s` and an initialisation segment.
    HlsFmp4,
    /// `HlsTs` encrypted with AES-128 under `secret.bin`.
    HlsAes,
    /// `manifest.mpd`, `init-R.m4s` and `R-N.m4s`, from 1. R is 0 (low), 1 (high) or 2 (sound).
    Dash,
    /// `film.mp4`, of several slices, with its index at the end.
    Mp4,
}

impl Fixture {
    /// The length of each film.
    pub const SECONDS: usize = 24;
    /// Frames in a second.
    pub const FRAME_RATE: usize = 15;

    /// The path that a player is given.
    pub fn entry(self) -> &'static str {
        match self {
            Self::HlsTs | Self::HlsFmp4 | Self::HlsAes => "/master.m3u8",
            Self::Dash => "/manifest.mpd",
            Self::Mp4 => "/film.mp4",
        }
    }

    /// A well-behaved origin that serves it.
    pub fn origin(self) -> Origin {
        Origin::folder(self.folder()).unwrap()
    }

    /// One of its files. `path` starts with a slash.
    pub fn read(self, path: &str) -> Vec<u8> {
        fs::read(self.folder().join(&path[1..])).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    /// Its folder, which all tests share and none may change.
    pub fn folder(self) -> PathBuf {
        let arguments = format!("{SOURCES} -t {} {CODECS} {}", Self::SECONDS, self.output());
        let name = format!("{self:?}-{}", &blake3::hash(arguments.as_bytes()).to_hex()[..8]);
        let fixtures = profile_folder().join("fixtures");
        let folder = fixtures.join(&name);
        fs::create_dir_all(&fixtures).unwrap();
        let lock = fs::File::create(fixtures.join(format!("{name}.lock"))).unwrap();
        lock.lock().unwrap();
        if !folder.exists() {
            let draft = tempfile::tempdir_in(&fixtures).unwrap();
            if self == Self::HlsAes {
                fs::write(draft.path().join("secret.bin"), "sixteen byte key").unwrap();
                fs::write(draft.path().join("keyinfo"), "../secret.bin\nsecret.bin\n").unwrap();
            }
            let output = Command::new("ffmpeg")
                .args(["-nostdin", "-v", "error"])
                // A plus stands for a space inside an argument.
                .args(arguments.split_whitespace().map(|word| word.replace('+', " ")))
                .current_dir(draft.path())
                .output()
                .expect("cannot run ffmpeg; ./test installs it");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            fs::rename(draft.keep(), &folder).unwrap();
        }
        folder
    }

    fn output(self) -> String {
        let hls = |options| format!("{LADDER} {HLS} {options} %v/index.m3u8");
        match self {
            Self::HlsTs => hls("-hls_segment_filename %v/%d.ts"),
            Self::HlsFmp4 => hls("-hls_segment_type fmp4 -hls_segment_filename %v/%d.m4s"),
            Self::HlsAes => hls("-hls_key_info_file keyinfo -hls_segment_filename %v/%d.ts"),
            Self::Dash => format!(
                "{LADDER} -map 1:a -f dash -seg_duration 1 -use_timeline 0 \
                 -adaptation_sets id=0,streams=v+id=1,streams=a \
                 -init_seg_name init-$RepresentationID$.m4s \
                 -media_seg_name $RepresentationID$-$Number$.m4s manifest.mpd"
            ),
            Self::Mp4 => "-vf noise=alls=40:allf=t -preset ultrafast -b:v 2500k film.mp4".into(),
        }
    }
}
