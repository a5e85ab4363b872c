//! Prints what Hearth reads in a manifest: `cargo run -p hearth-media --example inspect FILE [URL]`.

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

fn inspect() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let file = arguments.next().ok_or("usage: inspect FILE [URL]")?;
    let url = arguments.next().unwrap_or("https://origin.example/manifest".into());
    let body = std::fs::read(&file).map_err(|error| format!("{file}: {error}"))?;
    let manifest = hearth_media::parse(&body, &url.parse()?)?;
    let mut out = std::io::stdout().lock();
    writeln!(out, "{:?}, {}", manifest.format, if manifest.live { "live" } else { "not live" })?;
    for secret in &manifest.secrets {
        writeln!(out, "secret {secret}")?;
    }
    for rendition in &manifest.renditions {
        let rate = rendition.bandwidth.map_or(String::new(), |rate| format!(", {rate} bit/s"));
        let (id, track, positions) = (&rendition.id, rendition.track, rendition.positions());
        writeln!(out, "rendition {id}: {track:?}{rate}, segments {positions:?}")?;
        if let Some(playlist) = &rendition.playlist {
            writeln!(out, "  playlist {playlist}")?;
        }
        for segment in positions.take(5).filter_map(|position| rendition.segment(position)) {
            let range = segment.range.map_or(String::new(), |range| format!(" bytes {range:?}"));
            writeln!(out, "  {:?} +{:?} {}{range}", segment.start, segment.duration, segment.url)?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = inspect() else { return ExitCode::SUCCESS };
    eprintln!("inspect: {error}");
    ExitCode::FAILURE
}
