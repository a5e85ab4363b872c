//! What ffmpeg writes is read correctly, and what is rewritten ffmpeg plays.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use hearth_media::{Sniff, mp4, rewrite, sniff};

use crate::mount;

const SOURCE: &str = "-f lavfi -i testsrc=d=3:s=64x48:r=10 -c:v mpeg4 -g 10";

pub fn ffmpeg(folder: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new("ffmpeg");
    command.current_dir(folder).env_remove("http_proxy").args(["-v", "error", "-nostdin", "-y"]);
    let output = command.args(arguments.split(' ')).output().expect("ffmpeg must be installed");
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Serves `folder` as Hearth would, below `/v/demo/` and nowhere else, and counts decoded frames.
///
/// `ORIGIN` in the manifest becomes a loopback address at which every file is missing.
fn frames_played(
    folder: &Path,
    name: &str,
    manifest: &str,
    absolute: bool,
) -> Result<usize, String> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let site = format!("http://{address}");
    let origin = format!("{site}/vod/");
    let mounts = [mount(&origin, &format!("{}/v/demo/", if absolute { &site } else { "" }))];
    std::fs::write(folder.join(name), manifest.replace("ORIGIN", &origin)).unwrap();
    let answer = |mut stream: TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let file = head.first().and_then(|line| line.split(' ').nth(1)?.strip_prefix("/v/demo/"));
        let Some((file, mut body)) =
            file.and_then(|f| Some((f, std::fs::read(folder.join(f)).ok()?)))
        else {
            return stream.write_all(b"HTTP/1.1 404 Not Found\r\nConnection: close\r\n\r\n");
        };
        if let Sniff::Manifest(_) = sniff(&body) {
            body = rewrite(&body, &mounts[0].base.join(file).unwrap(), &mounts).unwrap().into();
        }
        let length = body.len();
        write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n")?;
        stream.write_all(&body)
    };
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let streams = listener.incoming().flatten();
            streams.take_while(|_| !done.load(Ordering::SeqCst)).for_each(|it| drop(answer(it)));
        });
        let frames = ffmpeg(folder, &format!("-i {site}/v/demo/{name} -f framecrc -"));
        done.store(true, Ordering::SeqCst);
        TcpStream::connect(address).unwrap();
        Ok(frames?.lines().filter(|line| !line.starts_with('#')).count())
    })
}

#[test]
fn ffmpeg_plays_rewritten_hls() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("key.bin"), [7; 16]).unwrap();
    std::fs::write(folder.join("keys"), "/vod/key.bin\nkey.bin\n").unwrap();
    for options in ["-hls_key_info_file keys", "-hls_segment_type fmp4"] {
        let hls = "-hls_time 1 -hls_base_url ORIGIN made.m3u8";
        ffmpeg(
            folder,
            &format!("{SOURCE} -flags +global_header -bsf:v dump_extra {options} {hls}"),
        )
        .unwrap();
        let made = std::fs::read_to_string(folder.join("made.m3u8")).unwrap();
        let playlist = made.replace("\"init.mp4", "\"../vod/init.mp4");
        for absolute in [false, true] {
            assert_eq!(frames_played(folder, "a.m3u8", &playlist, absolute), Ok(30), "{options}");
        }
    }
}

#[test]
fn ffmpeg_plays_rewritten_dash_from_an_absolute_prefix() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for options in ["-use_timeline 1", "-use_template 0"] {
        ffmpeg(folder, &format!("{SOURCE} -seg_duration 1 {options} made.mpd")).unwrap();
        let made = std::fs::read_to_string(folder.join("made.mpd")).unwrap();
        let rendition = crate::only_rendition(&made);
        assert_eq!(rendition.positions(), 1..4);
        assert_eq!(rendition.segment(3).unwrap().url, crate::url("chunk-stream0-00003.m4s"));
        // ffmpeg drops the last segment of a list wherever it comes from.
        let direct = frames_played(folder, "a.mpd", &made, true).unwrap();
        assert!(direct >= 20);
        let base = "<BaseURL>ORIGIN</BaseURL>";
        std::fs::create_dir_all(folder.join("my/film")).unwrap();
        let nested = made.replace("<AdaptationSet", "<BaseURL>../</BaseURL><AdaptationSet");
        for manifest in [
            nested.replace("<Period", "<BaseURL>ORIGINelsewhere/</BaseURL><Period"),
            made.replace("<Period", &format!("{base}<Period")),
            made.replace("<AdaptationSet", &format!("{base}<AdaptationSet")),
            made.replace("</Representation", &format!("{base}</Representation")),
            made.replace("\"init-", "\"ORIGINinit-").replace("\"chunk-", "\"ORIGINchunk-"),
        ] {
            assert_eq!(
                frames_played(folder, "my/film/a.mpd", &manifest, true),
                Ok(direct),
                "{manifest}"
            );
        }
    }
}

#[test]
fn an_mp4_tells_its_duration_if_the_header_comes_first() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, seconds) in [
        ("+faststart", Some(3.0)),
        ("+dash+global_sidx+frag_keyframe", Some(3.0)),
        ("+dash+frag_keyframe", None),
        ("+frag_keyframe", None),
        ("-faststart", None),
    ] {
        ffmpeg(folder.path(), &format!("{SOURCE} -movflags {flags} a.mp4")).unwrap();
        let file = std::fs::read(folder.path().join("a.mp4")).unwrap();
        let found = mp4::duration(&file[..2000]).map(|duration| duration.as_secs_f64());
        assert_eq!(found, seconds, "{flags}");
    }
}

#[test]
fn a_fragmented_mp4_tells_its_duration_in_mehd() {
    let boxed = |kind: &[u8], contents: &[u8]| {
        [&(contents.len() as u32 + 8).to_be_bytes(), kind, contents].concat()
    };
    let mvhd = boxed(b"mvhd", &[0, 0, 0, 1000, 0].map(u32::to_be_bytes).concat());
    let mehd = boxed(b"mehd", &[1 << 24, 1, 0].map(u32::to_be_bytes).concat());
    let file = boxed(b"moov", &[mvhd, boxed(b"mvex", &mehd)].concat());
    assert_eq!(mp4::duration(&file).map(|duration| duration.as_millis()), Some(1 << 32));
}
