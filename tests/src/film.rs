//! Small films of two rungs with sound, made once and kept under the target folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::site::profile_folder;

/// The segments of a film, of one second each.
pub const SEGMENTS: usize = 12;
pub const FRAME_RATE: usize = 25;

pub const LOW: usize = 0;
pub const TOP: usize = 1;

/// Also what a rung's SSIM is measured against.
pub const PICTURES: &str = "testsrc2=size=320x180:rate=25";

/// x264's default preset, so B pyramids and weighted prediction.
const LADDER: &str = "-f lavfi -i sine=sample_rate=48000 -map 0:v -map 0:v -c:v libx264 -threads 1 \
    -pix_fmt yuv420p -g 25 -sc_threshold 0 -s:v:0 160x90 -b:v:0 150k -b:v:1 500k -c:a aac -b:a 32k";
const HLS: &str = "-map 1:a -map 1:a -f hls -hls_time 1 -hls_playlist_type vod \
    -master_pl_name master.m3u8 -var_stream_map v:0,a:0+v:1,a:1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ts,
    Fmp4,
    Dash,
}

#[derive(Clone)]
pub struct Film {
    pub format: Format,
    pub folder: PathBuf,
}

/// Runs ffmpeg or ffprobe, and returns its output and its log. A plus is a space inside an argument.
pub fn run(program: &str, folder: &Path, arguments: &str) -> (String, String) {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace().map(|word| word.replace('+', " ")));
    let output = command.current_dir(folder).env_remove("http_proxy").output();
    let output = output.expect("cannot run ffmpeg; ./test installs it");
    let [out, log] = [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into());
    assert!(output.status.success(), "{program} {arguments}: {log}");
    (out, log)
}

impl Film {
    pub fn new(format: Format) -> Self {
        Self::with(format, SEGMENTS, "")
    }

    /// A film of `seconds`, made with more of ffmpeg's `options`.
    pub fn with(format: Format, seconds: usize, options: &str) -> Self {
        let hls = |segments| format!("{HLS} {segments} {options} %v/index.m3u8");
        let output = match format {
            Format::Ts => hls("-hls_segment_filename %v/%d.ts"),
            Format::Fmp4 => hls("-hls_segment_type fmp4 -hls_segment_filename %v/%d.m4s"),
            Format::Dash => format!(
                "-map 1:a -f dash -seg_duration 1 -adaptation_sets id=0,streams=v+id=1,streams=a \
                 -init_seg_name init-$RepresentationID$.m4s \
                 -media_seg_name $RepresentationID$-$Number$.m4s {options} manifest.mpd"
            ),
        };
        let arguments =
            format!("-nostdin -v error -f lavfi -i {PICTURES} {LADDER} -t {seconds} {output}");
        let films = profile_folder().join("films");
        let folder = films.join(&blake3::hash(arguments.as_bytes()).to_hex()[..12]);
        fs::create_dir_all(&films).unwrap();
        let lock = fs::File::create(folder.with_extension("lock")).unwrap();
        lock.lock().unwrap();
        if !folder.exists() {
            let draft = tempfile::tempdir_in(&films).unwrap();
            run("ffmpeg", draft.path(), &arguments);
            fs::rename(draft.keep(), &folder).unwrap();
        }
        Self { format, folder }
    }

    /// The manifests, the one that a player is given first.
    pub fn manifests(&self) -> &'static [&'static str] {
        match self.format {
            Format::Dash => &["/manifest.mpd"],
            _ => &["/master.m3u8", "/0/index.m3u8", "/1/index.m3u8"],
        }
    }

    pub fn segment(&self, rung: usize, index: usize) -> String {
        match self.format {
            Format::Ts => format!("/{rung}/{index}.ts"),
            Format::Fmp4 => format!("/{rung}/{index}.m4s"),
            Format::Dash => format!("/{rung}-{}.m4s", index + 1),
        }
    }

    /// A rung's init segment, which is empty in MPEG-TS.
    pub fn init(&self, rung: usize) -> Vec<u8> {
        match self.format {
            Format::Ts => Vec::new(),
            Format::Fmp4 => self.read(&format!("/{rung}/init_{rung}.mp4")),
            Format::Dash => self.read(&format!("/init-{rung}.m4s")),
        }
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.folder.join(&path[1..])).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    /// The low rung's declared bandwidth, in bytes a segment.
    pub fn low_limit(&self) -> usize {
        let manifest = String::from_utf8(self.read(self.manifests()[0])).unwrap().to_lowercase();
        let digits = manifest.split_once("bandwidth=").unwrap().1.trim_start_matches('"');
        digits.split(['"', ',']).next().unwrap().parse::<usize>().unwrap() / 8
    }
}
