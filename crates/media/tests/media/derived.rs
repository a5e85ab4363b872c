//! Derived segments for rungs that x264 made in many ways, judged by ffmpeg's decoder.

use std::path::Path;

use hearth_media::derived::{Clip, Fit, Init, OPENING_BYTES, RenditionTemplate, Unfit};
use hearth_media::{Codec, Picture};
use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};

use crate::ffmpeg::ffmpeg;

/// More than the 16 pictures after which the shortest frame number wraps.
const SOURCE: &str = "-f lavfi -i testsrc2=d=3:s=128x96:r=25";
const TS: &str = "-f mpegts";
const MP4: &str = "-f mp4 -movflags empty_moov+default_base_moof+delay_moov -frag_duration 1000000";

/// An init segment, which is empty for MPEG-TS, and a media segment.
struct Encoded(Vec<u8>, Vec<u8>);

impl Encoded {
    fn new(folder: &Path, options: &str, container: &str) -> Self {
        ffmpeg(folder, &format!("{SOURCE} -c:v libx264 {options} {container} file")).unwrap();
        let mut init = std::fs::read(folder.join("file")).unwrap();
        let moof = init.windows(4).position(|kind| kind == b"moof").filter(|_| container != TS);
        let segment = init.split_off(moof.map_or(0, |at| at - 4));
        Self(init, segment)
    }

    fn clip(&self) -> Result<Clip, Unfit> {
        let init = (!self.0.is_empty()).then(|| Init::read(&self.0)).transpose()?;
        Clip::read(&self.1, init.as_ref())
    }
}

/// One column of ffmpeg's list of decoded frames: 2 is the time, and 5 the MD5.
fn decoded(folder: &Path, bytes: &[u8], column: usize) -> Vec<String> {
    std::fs::write(folder.join("played"), bytes).unwrap();
    let list = ffmpeg(folder, "-xerror -err_detect explode -copyts -i played -f framemd5 -");
    let list = list.unwrap();
    let frames = list.lines().filter(|line| !line.starts_with('#'));
    frames.map(|line| line.split(',').nth(column).unwrap().trim().to_owned()).collect()
}

/// What x264 makes by the template's recipe, and the derived segment muxed from that.
fn derive(folder: &Path, top: &Clip, template: &RenditionTemplate, fit: Fit) -> (Vec<u8>, Vec<u8>) {
    let recipe = template.recipe(top, 40_000).unwrap();
    std::fs::write(folder.join("top.264"), top.video()).unwrap();
    let (width, height) = recipe.size;
    let options = format!("-s {width}x{height} -preset veryfast -x264-params {}", recipe.x264);
    ffmpeg(folder, &format!("-i top.264 {options} out.264")).unwrap();
    let encoded = std::fs::read(folder.join("out.264")).unwrap();
    let derived = template.mux(top, &encoded, fit).unwrap();
    (encoded, derived)
}

fn decodes_exactly_under_the_rungs_parameter_sets(container: &str, rungs: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let top = Encoded::new(folder, "-crf 18", container).clip().unwrap();
    for options in rungs {
        let rung = Encoded::new(folder, &format!("-s 72x54 {options}"), container);
        let sample = rung.clip().unwrap();
        let template = RenditionTemplate::from_sample(&top, &sample).expect(options);
        let fit = template.fit(&top, &rung.1[..OPENING_BYTES], rung.1.len() as u64).expect(options);
        let (encoded, made) = derive(folder, &top, &template, fit);
        let [original, derived] = [&rung.1, &made].map(|it| [&rung.0[..], it].concat());
        let pictures = decoded(folder, &derived, 5);
        assert_eq!(pictures.len(), 75, "{options}");
        assert_eq!(pictures, decoded(folder, &encoded, 5), "{options}");
        assert_eq!(decoded(folder, &derived, 2), decoded(folder, &original, 2), "{options}");
        let again = Encoded(rung.0, made).clip().unwrap();
        assert_eq!(again.parameter_sets(), sample.parameter_sets(), "{options}");
    }
}

#[test]
fn slices_move_under_other_parameter_sets_in_mpeg_ts() {
    let rungs = ["-profile:v baseline -crf 30", "-profile:v main -bf 1 -b:v 80k", "-preset slower"];
    decodes_exactly_under_the_rungs_parameter_sets(TS, &rungs);
}

#[test]
fn slices_move_under_other_parameter_sets_in_mp4() {
    let rungs = [
        "-preset ultrafast -qp 35",
        "-x264-params cabac=0:weightb=0:chroma-qp-offset=5:constrained-intra=1:sps-id=3",
        "-x264-params ref=16:bframes=16:nal-hrd=vbr:vbv-maxrate=99:vbv-bufsize=99:pic-struct=1",
    ];
    decodes_exactly_under_the_rungs_parameter_sets(MP4, &rungs);
}

#[test]
fn without_a_sample_the_init_segment_or_the_manifest_serves() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let top = Encoded::new(folder, "-crf 18", MP4).clip().unwrap();
    let rung = Encoded::new(folder, "-s 72x54 -profile:v baseline", MP4);
    let template = RenditionTemplate::from_init(&top, &Init::read(&rung.0).unwrap()).unwrap();
    let (_, made) = derive(folder, &top, &template, Fit::default());
    let [original, derived] = [&rung.1, &made].map(|it| [&rung.0[..], it].concat());
    assert_eq!(decoded(folder, &derived, 2), decoded(folder, &original, 2));

    let top = Encoded::new(folder, "-crf 18", TS);
    for profile in [66, 77, 100] {
        let codec = Codec::H264(Some([profile, 0, 30]));
        let picture = Picture { size: Some((72, 54)), codec, ..Picture::default() };
        let template = RenditionTemplate::from_manifest(&top.clip().unwrap(), picture).unwrap();
        let (_, made) = derive(folder, &top.clip().unwrap(), &template, Fit::default());
        assert_eq!(decoded(folder, &made, 2), decoded(folder, &top.1, 2));
        let clip = Clip::read(&made, None).unwrap();
        assert_eq!((clip.size(), clip.parameter_sets()[5]), ((72, 54), profile));
    }
}

#[test]
fn what_cannot_be_matched_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let top = Encoded::new(folder.path(), "-crf 18", TS).clip().unwrap();
    for (options, expected) in [
        ("-r 15", "not aligned"),
        ("-output_ts_offset 1", "not aligned"),
        ("-flags ildct", "progressive"),
        ("-pix_fmt yuv444p", "4:2:0"),
        ("-x264-params cqm=jvt", "scaling matrix"),
        ("-g 1", "intra-only"),
        ("-pix_fmt yuvj420p", "colour space"),
        ("-s 256x192", "the size"),
        ("-streamid 0:300", "PIDs"),
        ("-c:v mpeg2video", "not H.264"),
    ] {
        let rung = Encoded::new(folder.path(), &format!("-s 72x56 {options}"), TS);
        let refusal =
            rung.clip().and_then(|sample| RenditionTemplate::from_sample(&top, &sample)).err();
        assert!(
            refusal.is_some_and(|it| it.to_string().contains(expected)),
            "{options}: {refusal:?}"
        );
    }
}

#[test]
fn damaged_segments_cause_no_panic() {
    let folder = tempfile::tempdir().unwrap();
    for container in [TS, MP4] {
        let good = Encoded::new(folder.path(), "-s 32x32 -t 0.3", container);
        let top = good.clip().unwrap();
        let template = RenditionTemplate::from_sample(&top, &top).unwrap();
        let (encoded, _) = derive(folder.path(), &top, &template, Fit::default());
        let damage = prop::collection::vec((0..3_usize, 0..1500_usize, any::<u8>()), 1..6);
        let run = |damage: Vec<(usize, usize, u8)>| {
            let mut parts = [good.0.clone(), good.1.clone(), encoded.clone()];
            for (part, at, byte) in damage {
                parts[part].get_mut(at).into_iter().for_each(|old| *old = byte);
            }
            let [init, segment, encoded] = parts;
            let _ = template.fit(&top, &segment[..segment.len().min(OPENING_BYTES)], 1);
            if let Ok(clip) = Encoded(init, segment).clip() {
                let _ =
                    (template.recipe(&clip, 9000), template.mux(&clip, &encoded, Fit::default()));
                let _ = RenditionTemplate::from_sample(&top, &clip)
                    .map(|it| it.mux(&top, &encoded, Fit::default()));
            }
            Ok(())
        };
        let config = Config { cases: 2000, failure_persistence: None, ..Config::default() };
        TestRunner::new(config).run(&damage, run).unwrap();
    }
}
