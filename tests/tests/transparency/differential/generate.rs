//! Makes a case from a seed and its number.

use std::time::Duration;

use fastrand::Rng;
use hearth_tests::SLICE;

use super::case::*;
use crate::stage::EVERYWHERE;

/// Outlasts a lifetime of one second, `token_ttl` and the oracle's allowance for delay.
const LONG_WAIT: Duration = Duration::from_millis(2500);

/// One plain video in this many is longer than a slice. Such a case costs as much as dozens of others.
const LARGE_ONE_IN: u32 = 100;

pub fn case(seed: u64, number: u64) -> Case {
    let hash = blake3::hash(&[seed.to_le_bytes(), number.to_le_bytes()].concat());
    let rng = &mut Rng::with_seed(u64::from_le_bytes(hash.as_bytes()[..8].try_into().unwrap()));
    let origin = &ORIGINS[rng.usize(..ORIGINS.len())];
    // `token_scope = "folder"` is the operator's word that a token decides only who is let in.
    let uniform = origin.name == "folder";
    let mut conduct = conduct(rng, uniform);
    let viewers = viewers(rng, origin, conduct.content);
    let mut files = match rng.u32(..10) {
        0 => live_files(rng),
        1 | 2 => redirected_files(rng, uniform),
        _ => plain_files(rng, uniform),
    };
    let steps = match files[0].kind {
        Kind::Playlist => live_steps(rng, viewers.len()),
        _ => steps(rng, viewers.len(), &files),
    };
    if one_in(rng, 6) {
        conduct.refusal = Refusal::Login(files.len());
        let page = Kind::Text { content_type: "text/html", echoes: false };
        let login = file(rng, "account/login.html", page);
        files.push(File { guarded: false, missing: None, ..login });
    }
    Case { number, origin, conduct, viewers, files, steps }
}

fn one_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn conduct(rng: &mut Rng, uniform: bool) -> Conduct {
    let content = match rng.u32(..if uniform { 7 } else { 10 }) {
        0..=2 => Content::Open,
        3..=6 => Content::Subscribers,
        7 | 8 => Content::Preview { same_length: rng.bool() },
        _ => Content::Watermarked,
    };
    let head = match rng.u32(..12) {
        0 | 1 => Head::Status(pick(rng, &[403, 404, 405, 500, 501])),
        2 => Head::HangsUp,
        3 => Head::LacksValidators,
        _ => Head::Works,
    };
    Conduct {
        content,
        refusal: Refusal::Status(pick(rng, &[401, 403, 403, 404])),
        refusals_have_lifetimes: one_in(rng, 3),
        head,
        honours_ranges: !one_in(rng, 6),
    }
}

fn viewers(rng: &mut Rng, origin: &Configured, content: Content) -> Vec<Viewer> {
    let all_unknown = content == Content::Open && !one_in(rng, 3);
    let viewer = |index| {
        let anonymous = all_unknown || one_in(rng, 5);
        let secret = (pick(rng, origin.carriers), format!("secret{index}{:08x}", rng.u32(..)));
        Viewer {
            secret: (!anonymous).then_some(secret),
            subscribed: !anonymous && !one_in(rng, 5),
            tracked: !all_unknown && one_in(rng, 5),
            place: pick(rng, &EVERYWHERE),
        }
    };
    (0..4).map(viewer).collect()
}

fn lifetime(rng: &mut Rng) -> Lifetime {
    let seconds = if one_in(rng, 3) { 1 } else { 3600 };
    match rng.u32(..12) {
        0..=3 => Lifetime::Unstated,
        4 | 5 => Lifetime::MaxAge(seconds),
        6 => Lifetime::Public(seconds),
        7 => Lifetime::Shared(seconds),
        8 => Lifetime::Expires(seconds),
        9 => Lifetime::Targeted(seconds),
        _ => Lifetime::Forbidden(
            pick(rng, &["cache-control", "cdn-cache-control"]),
            pick(rng, &["no-store", "no-cache", "private, max-age=3600", "max-age=0"]),
        ),
    }
}

fn file(rng: &mut Rng, path: &str, kind: Kind) -> File {
    use Validator::*;
    File {
        path: path.to_owned(),
        kind,
        guarded: true,
        length: rng.usize(300..3000),
        lifetime: lifetime(rng),
        validator: pick(rng, &[Strong, Strong, Strong, Weak, Date, None]),
        missing: one_in(rng, 8).then(|| (rng.u32(..2), pick(rng, &[404, 410, 503]))),
    }
}

fn plain_files(rng: &mut Rng, uniform: bool) -> Vec<File> {
    let count = if one_in(rng, 3) { 2 } else { 1 };
    let mut files: Vec<_> = (0..count)
        .map(|index| {
            let (extension, content_type) = match rng.u32(..10) {
                0 => (".vtt", "text/vtt"),
                1 => (".json", "application/json"),
                2 => ("", "text/plain"),
                _ => (pick(rng, &[".ts", ".m4s", ".mp4"]), ""),
            };
            let kind = match content_type {
                "" => Kind::Video,
                _ => Kind::Text { content_type, echoes: rng.bool() },
            };
            let guarded = uniform || !one_in(rng, 8);
            File { guarded, ..file(rng, &format!("film/{index}{extension}"), kind) }
        })
        .collect();
    if files[0].kind == Kind::Video && one_in(rng, LARGE_ONE_IN) {
        files[0].length += SLICE;
    }
    files
}

/// A redirect, and two files of its name.
fn redirected_files(rng: &mut Rng, uniform: bool) -> Vec<File> {
    let status = pick(rng, &[301, 302, 302, 307, 308]);
    let mut redirect = file(rng, "latest/v.mp4", Kind::Redirect { status, targets: [1, 2] });
    // An origin that calls a redirect permanent and states no lifetime has promised not to change it.
    if matches!(status, 301 | 308) && redirect.lifetime == Lifetime::Unstated {
        redirect.lifetime = Lifetime::MaxAge(1);
    }
    let guarded = uniform || rng.bool();
    let episodes =
        ["one/v.mp4", "two/v.mp4"].map(|path| File { guarded, ..file(rng, path, Kind::Video) });
    // Viewers choose their ranges by this.
    redirect.length = episodes[0].length;
    [redirect].into_iter().chain(episodes).collect()
}

fn live_files(rng: &mut Rng) -> Vec<File> {
    let playlist = File {
        lifetime: pick(
            rng,
            &[Lifetime::Unstated, Lifetime::Forbidden("cache-control", "no-cache")],
        ),
        validator: pick(rng, &[Validator::Strong, Validator::None]),
        missing: None,
        ..file(rng, "tv/live.m3u8", Kind::Playlist)
    };
    let like = file(rng, "", Kind::Video);
    let lifetime = if one_in(rng, 4) { like.lifetime } else { Lifetime::Unstated };
    let segment =
        |number| File { path: format!("tv/{number}.ts"), lifetime, missing: None, ..like };
    [playlist].into_iter().chain((0..2 * WINDOW).map(segment)).collect()
}

fn form(rng: &mut Rng, file: &File) -> Form {
    match rng.u32(..12) {
        0..=2 => {
            let length = file.length;
            let start =
                if length > SLICE { pick(rng, &[0, 1000, SLICE]) } else { rng.usize(..length) };
            Form::Range(start..rng.usize(start + 1..=length.min(start + 3000)))
        }
        3 => Form::Reload,
        4 => Form::Conditional,
        _ => Form::Plain,
    }
}

/// Viewers fill the caches; then the origin changes, time may pass, and they ask again.
fn steps(rng: &mut Rng, viewers: usize, files: &[File]) -> Vec<Step> {
    let redirected = matches!(files[0].kind, Kind::Redirect { .. });
    let any_file =
        |rng: &mut Rng| if redirected && !one_in(rng, 4) { 0 } else { rng.usize(..files.len()) };
    let mut steps = Vec::new();
    for round in 0..pick(rng, &[1, 2, 2, 2, 2, 3]) {
        if round > 0 {
            steps.push(match one_in(rng, 3) {
                true => Step::Revoke(rng.usize(..viewers)),
                false => Step::Change(any_file(rng)),
            });
            steps.extend(rng.bool().then_some(Step::Wait(LONG_WAIT)));
        }
        for _ in 0..if round == 0 { rng.u32(2..=4) } else { rng.u32(1..=3) } {
            let file = any_file(rng);
            let form = form(rng, &files[file]);
            steps.push(Step::Ask(Ask { viewer: rng.usize(..viewers), file, form }));
        }
    }
    steps
}

/// Viewers read the playlist and then one of its segments, before and after a restart.
fn live_steps(rng: &mut Rng, viewers: usize) -> Vec<Step> {
    let (mut steps, sequence) = (Vec::new(), rng.u32(1..=WINDOW));
    let mut act = |rng: &mut Rng, change: Option<Step>, segment: u32| {
        // No cache holds an older playlist when the viewers come.
        steps.extend(
            change.into_iter().flat_map(|change| [change, Step::Wait(3 * LIVE_MANIFEST_TTL)]),
        );
        for _ in 0..rng.u32(1..=2) {
            let viewer = rng.usize(..viewers);
            let ask = |file| Step::Ask(Ask { viewer, file, form: Form::Plain });
            steps.extend([ask(0), ask(1 + segment as usize)]);
        }
    };
    let (early, late) = (rng.u32(..WINDOW), sequence + rng.u32(..WINDOW));
    act(rng, None, early);
    act(rng, Some(Step::Advance(sequence)), late);
    act(rng, Some(Step::Restart), early);
    if one_in(rng, 3) {
        act(rng, Some(Step::Advance(sequence)), late);
    }
    steps
}
