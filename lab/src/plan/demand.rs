//! Demand from a log or from Zipf's law, in the forms that the simulator and the optimisers take.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hearth_planner::{Ladder, Popularity, Rung};
use hearth_policy::units::Rate;

use super::settings::Settings;
use crate::input::log::Entry;
use crate::input::trace::{Object, Trace};
use crate::random::exponential;
use crate::sim::replay::Homes;

/// Objects that can be pinned, by rank.
pub struct Series {
    /// The rung in bit/s, or `None` for the objects of a log.
    pub rung: Option<u64>,
    /// Each object's bytes, and its requests a second.
    pub objects: Vec<(f64, f64)>,
}

/// An item is a title, or one of a log's segments in all its rungs.
pub struct Demand {
    pub trace: Trace,
    pub popularity: Popularity,
    /// An item's rungs, in bytes.
    pub ladder: Ladder,
    /// How long an item plays.
    pub item_seconds: f64,
    /// Requests a second.
    pub rate: f64,
    pub series: Vec<Series>,
    /// The keys of a log's series.
    pub keys: Vec<String>,
}

fn ladder_in_bytes(bitrates: &Ladder, seconds: f64) -> Result<Ladder> {
    Ok(Ladder::new(
        bitrates
            .rungs()
            .iter()
            .map(|rung| Rung { size: rung.size / 8.0 * seconds, ..*rung })
            .collect(),
    )?)
}

impl Demand {
    pub fn zipf(settings: &Settings, homes: &Homes) -> Result<Self> {
        let (assumed, bitrates) = (homes.assumed()?, settings.ladder()?);
        let item_seconds = settings.seconds.0.as_secs_f64();
        let ladder = ladder_in_bytes(&bitrates, item_seconds)?;
        let popularity = Popularity::zipf(settings.items, settings.alpha)?;
        let rungs: Vec<(&Rung, u64)> = ladder
            .rungs()
            .iter()
            .zip(bitrates.rungs().iter().map(|rung| rung.size as u64))
            .collect();
        let mut rng = Rng::with_seed(homes.seed).fork();
        let (mut trace, mut now) = (Trace::default(), 0.0);
        for _ in 0..settings.requests {
            now += exponential(&mut rng, homes.rate.recip());
            let mut draw = rng.f64();
            let drawn = rungs.iter().find(|(rung, _)| {
                draw -= rung.share;
                draw < 0.0
            });
            let &(rung, bitrate) = drawn.unwrap_or(&rungs[0]);
            let entry = Entry {
                time: Some((now * 1e6) as i64),
                client: Some(&rng.u32(..homes.users).to_string()),
                key: format!("{}/{bitrate}", popularity.rank_at(rng.f64())).into(),
                bytes: Some(rung.size.ceil() as u64),
                bitrate: Some(Rate::from_bits_per_second(bitrate)),
                partial: false,
            };
            trace.add(&entry, assumed)?;
        }
        let series = |&(rung, bitrate): &(&Rung, u64)| Series {
            rung: Some(bitrate),
            objects: popularity
                .shares()
                .iter()
                .map(|share| (rung.size, homes.rate * share * rung.share))
                .collect(),
        };
        let series = rungs.iter().map(series).collect();
        Ok(Self {
            trace: trace.sorted(),
            popularity,
            ladder,
            item_seconds,
            rate: homes.rate,
            series,
            keys: Vec::new(),
        })
    }

    pub fn logged(logs: &[PathBuf], settings: &Settings, homes: &Homes) -> Result<Self> {
        let bitrates = settings.ladder()?;
        let trace = Trace::read(logs, &settings.log, homes.assumed()?)?;
        let seconds = trace.seconds();
        ensure!(
            seconds > 0.0,
            "all requests of the log have the same time, so it gives no request rate"
        );
        let mut ranked: Vec<&Object> = trace.objects.values().collect();
        ranked.sort_by_key(|object| (std::cmp::Reverse(object.requests), &object.key));
        let mut items: BTreeMap<String, f64> = BTreeMap::new();
        for object in &ranked {
            let rung = settings
                .rung_names
                .iter()
                .filter(|name| object.key.contains(name.as_str()))
                .max_by_key(|name| name.len());
            let item =
                rung.map_or_else(|| object.key.to_string(), |name| object.key.replace(name, ""));
            *items.entry(item).or_default() += object.requests as f64;
        }
        let item_seconds = trace.bytes / trace.requests as f64 * 8.0 / bitrates.mean_size();
        let objects = ranked
            .iter()
            .map(|object| (object.size as f64, object.requests as f64 / seconds))
            .collect();
        Ok(Self {
            popularity: Popularity::from_counts(items.into_values().collect())?,
            ladder: ladder_in_bytes(&bitrates, item_seconds)?,
            item_seconds,
            rate: trace.requests as f64 / seconds,
            series: vec![Series { rung: None, objects }],
            keys: ranked.iter().map(|object| object.key.to_string()).collect(),
            trace,
        })
    }
}
