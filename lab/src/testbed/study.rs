//! Finds a scenario and spells it out into the runs that it asks for.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use hearth_policy::Theta;
use toml::{Table, Value};

use super::scenario::{Scenario, not_among};
use super::script::Script;
use crate::settings::{Settings, read_text};

macro_rules! shipped {
    ($($name:literal),+) => {
        [$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),+]
    };
}

/// The scenarios that come with the program, as name and text.
pub const SHIPPED: [(&str, &str); 15] = shipped!(
    "weak-holders",
    "long-title",
    "far",
    "jittery",
    "no-holder",
    "ladder",
    "mixed",
    "street",
    "premiere",
    "faults",
    "household",
    "live",
    "live-dsl",
    "theta",
    "fifty"
);

/// A scenario as written, with every run that it stands for.
#[derive(Debug)]
pub struct Study {
    pub name: String,
    pub text: String,
    pub base: Scenario,
    pub runs: Vec<Run>,
}

/// One variant at one θ of the sweep.
#[derive(Debug)]
pub struct Run {
    pub variant: String,
    pub theta: Option<Theta>,
    pub scenario: Scenario,
    pub script: Script,
}

impl Run {
    /// Tells it from the study's other runs.
    pub fn name(&self) -> String {
        self.theta
            .map_or_else(|| self.variant.clone(), |theta| format!("{}, θ = {theta}", self.variant))
    }
}

impl Study {
    /// Reads the file at `source`, or else the shipped scenario of that name.
    pub fn load(source: &str, sets: &[String]) -> Result<Self> {
        let path = Path::new(source);
        match SHIPPED.iter().find(|(name, _)| *name == source) {
            Some((name, text)) if !path.is_file() => Self::read(name, text, sets),
            _ if path.exists() || source.contains(['/', '.']) => {
                Self::read(source, &read_text(path)?, sets)
            }
            _ => Err(not_among("file or shipped scenario", source, SHIPPED.map(|(name, _)| name))),
        }
    }

    /// Checks every run, so that a slip in the last is not found after the first has been made.
    pub fn read(source: &str, text: &str, sets: &[String]) -> Result<Self> {
        let name = Path::new(source).file_stem().unwrap_or_default().display().to_string();
        let file = Settings::from_text(source, text)?;
        let written: Scenario = file.parse()?;
        let settings = file.set(sets)?;
        let base: Scenario = settings.parse()?;

        let unnamed = [Table::from_iter([("name".to_owned(), Value::from(name.clone()))])];
        let variants = if base.variants.is_empty() { &unnamed[..] } else { &base.variants };
        let mut runs: Vec<Run> = Vec::new();
        for changes in variants {
            let mut changes = changes.clone();
            let Some(Value::String(variant)) = changes.remove("name") else {
                bail!("{source}: every variant needs a `name` in quotes");
            };
            ensure!(
                runs.iter().all(|run| run.variant != variant),
                "{source}: two variants are named `{variant}`"
            );
            for key in ["variants", "targets", "thetas", "network"] {
                ensure!(!changes.contains_key(key), "{source}: a variant cannot change `{key}`");
            }
            let place = if base.variants.is_empty() {
                source.to_owned()
            } else {
                format!("{source}, variant `{variant}`")
            };
            let scenario: Scenario = settings.clone().overlay(&place, &changes).parse()?;
            // Otherwise a mistyped group would quietly become one more home.
            for group in scenario.homes.keys() {
                written.group(group).with_context(|| place.clone())?;
            }
            let sweep =
                base.thetas.iter().copied().map(Some).chain(base.thetas.is_empty().then_some(None));
            for theta in sweep {
                let mut scenario = scenario.clone();
                if let Some(theta) = theta {
                    scenario.isp.insert("theta".to_owned(), Value::try_from(theta)?);
                }
                let script = scenario
                    .check()
                    .and_then(|()| Script::draw(&scenario))
                    .with_context(|| place.clone())?;
                runs.push(Run { variant: variant.clone(), theta, scenario, script });
            }
        }
        let study = Self { name, text: text.to_owned(), base, runs };
        for target in &study.base.targets {
            target.check(&study.variants()).with_context(|| source.to_owned())?;
        }
        Ok(study)
    }

    /// The names of the variants, in order.
    pub fn variants(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.runs.iter().map(|run| run.variant.as_str()).collect();
        names.dedup();
        names
    }

    /// Drops every variant but these. An empty list keeps all.
    pub fn keep(&mut self, variants: &[String]) -> Result<()> {
        let known = self.variants();
        if let Some(name) = variants.iter().find(|name| !known.contains(&name.as_str())) {
            return Err(not_among("variant", name, known));
        }
        self.runs.retain(|run| variants.is_empty() || variants.contains(&run.variant));
        Ok(())
    }

    /// The variants to be run that set the dotted `key` themselves, and so ignore `--set`.
    pub fn overriders(&self, key: &str) -> Vec<&str> {
        let sets_key = |variant: &&Table| {
            let mut parts = key.split('.');
            let first = parts.next().and_then(|part| variant.get(part));
            parts.fold(first, |value, part| value?.get(part)).is_some()
        };
        let swept = key == "isp.theta" && !self.base.thetas.is_empty();
        let setters: Vec<_> = self
            .base
            .variants
            .iter()
            .filter(sets_key)
            .filter_map(|variant| variant["name"].as_str())
            .collect();
        self.variants().into_iter().filter(|name| swept || setters.contains(name)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIR: &str = "[homes.street]\ncount = 2\n";

    fn read(text: &str, sets: &[&str]) -> Result<Study> {
        Study::read("pair.toml", text, &sets.iter().map(|set| set.to_string()).collect::<Vec<_>>())
    }

    #[test]
    fn every_shipped_scenario_is_sound_and_says_what_it_is_for() {
        for (name, _) in SHIPPED {
            let Study { base, runs, .. } = Study::load(name, &[]).unwrap();
            assert!(!base.description.is_empty(), "{name}");
            assert!(
                runs[0].scenario.homes.values().all(|group| !group.line().is_ideal()),
                "{name}"
            );
        }
    }

    #[test]
    fn variants_cross_with_the_sweep_and_share_one_script() {
        let variants =
            "[[variants]]\nname = 'a'\n[[variants]]\nname = 'b'\nisp.policy = 'single'\n";
        let sets = [
            "thetas=0,2x",
            "isp.policy=swarm",
            "homes.street.count=5",
            "demand.at_once=3",
            "demand.ramp=9s",
        ];
        let mut study = read(&format!("{PAIR}{variants}"), &sets).unwrap();
        let config = |run: &Run| {
            format!("{} {}", run.scenario.isp["policy"], run.scenario.isp["theta"]).replace('"', "")
        };
        let configs: Vec<String> = study.runs.iter().map(config).collect();
        assert_eq!(configs, ["swarm 0bit", "swarm 2x", "single 0bit", "single 2x"]);
        assert!(study.runs.iter().all(|run| run.script == study.runs[0].script));
        assert_eq!(study.runs[0].script.homes.len(), 5);
        assert_eq!(study.overriders("isp.policy"), ["b"]);
        study.keep(&["b".to_owned()]).unwrap();
        assert_eq!(study.runs.len(), 2);
    }

    #[test]
    fn single_keys_override_the_profile() {
        let study =
            read(&format!("{PAIR}line = 'dsl'\ndelay = '5ms'"), &["homes.street.loss=1%"]).unwrap();
        let line = study.base.homes["street"].line();
        assert_eq!((line.delay.as_millis(), line.jitter.as_millis(), line.loss), (5, 3, 0.01));
    }

    #[test]
    fn mistakes_are_named_before_anything_runs() {
        for (extra, sets, expected) in [
            (
                "uplnik = '1x'",
                &[][..],
                "pair.toml, line 3: unknown key `homes.street.uplnik`; did you mean `uplink`?",
            ),
            ("uplink = 'fast'", &[], "line 3: `homes.street.uplink`: \"fast\" is not a rate"),
            ("line = 'dls'", &[], "the choices: fibre, dsl, jittery, far"),
            ("loss = 5", &[], "is not a loss"),
            ("delay = 12", &[], "300ms at most"),
            ("warm_rung = '1mbit'", &[], "one of `catalogue.ladder`"),
            ("warm = 2", &[], "there are 1 recorded titles"),
            ("", &["homes.stret.count=3"], "no group of homes `stret`; did you mean `street`?"),
            ("", &["demand.at_once=3"], "homes that watch, 2"),
            ("", &["catalogue.ladder=2mbit,1mbit"], "lowest first"),
            ("", &["catalogue.segment=0"], "100ms or more"),
            ("", &["catalogue.zipf=nan"], "from 0 to 10"),
            ("", &["preload.titles=2"], "`preload.titles` is 2, but must be from 1 to the 1"),
            ("", &["preload.viewers=0"], "`preload.viewers` must be 1 or more"),
            ("", &["preload.viewers=2", "catalogue.live=true"], "live titles cannot be preloaded"),
            ("", &["network=loopbak"], "did you mean `loopback`?"),
            ("", &["agent.http=127.0.0.1:1"], "sets the daemons' `http` itself"),
            (
                "[[variants]]\nname = 'a'\nplayer.bufer = 4",
                &[],
                "variant `a`: unknown key `player.bufer`",
            ),
            ("[[variants]]\nseed = 4", &[], "needs a `name`"),
            ("[[faults]]\nat = 1\naction = 'kill'\ncount = 3", &[], "only 2"),
            (
                "[[targets]]\nfigure = 'share.peers'\nat_least = 1",
                &[],
                "did you mean `share.peer`?",
            ),
            ("[[targets]]\nfigure = 'stalls'", &[], "`at_least` or `at_most`"),
        ] {
            let error = format!("{:#}", read(&format!("{PAIR}{extra}"), sets).unwrap_err());
            assert!(error.contains(expected), "{error}");
        }
        let error = Study::load("stret", &[]).unwrap_err().to_string();
        assert!(error.contains("did you mean `street`?"), "{error}");
    }
}
