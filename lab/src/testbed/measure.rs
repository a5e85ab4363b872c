//! The measured phase of a run: viewers come and go, faults strike, counters are read.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep_until};

use super::figures::{Figures, Moment, Outcome, isp_rates, segments_until};
use super::household::{self, Series, Trace};
use super::scenario::Action;
use super::script::Script;
use super::site::Site;
use super::study::Run;
use super::viewer::{Viewed, Viewer};
use crate::progress::Progress;
use crate::table::percent;

const READ_INTERVAL: Duration = Duration::from_secs(1);

/// Plays the script on a started site.
pub async fn measure(site: &mut Site, run: &Run) -> Result<Outcome> {
    // The tallies count from here.
    site.read().await?;
    let (origin_before, cpu_before) = (site.origin.total().bytes, cpu_ticks());
    let began = Instant::now() + household::LEAD_IN;
    let mut viewers = send_viewers(site, run, began);
    let (household_home, mut people) = send_household(site, run, began);
    let mut events = events(&run.script);
    let progress = Progress::new(run.name(), run.script.length().as_secs());
    let mut readings = interval_at(began + READ_INTERVAL, READ_INTERVAL);
    readings.set_missed_tick_behavior(MissedTickBehavior::Delay);

    let (mut viewed, mut timeline) = (Vec::new(), vec![Moment::default()]);
    let (mut trace, mut sharing, mut shared_before) = (None, Series::new(), 0);
    while !viewers.is_empty() || !people.is_empty() {
        let next_event = events.last().map(|event| began + event.at);
        tokio::select! {
            Some(record) = viewers.join_next() => viewed.push(record?),
            Some(measured) = people.join_next() => trace = Some(measured??),
            () = sleep_until(next_event.unwrap_or(began)), if next_event.is_some() => {
                let Some(Event { home, failure, .. }) = events.pop() else { continue };
                let node = home.map_or(&mut site.isp, |home| &mut site.agents[home]);
                match failure {
                    Some(action) => node.fail(action).await?,
                    None => node.recover()?,
                }
            }
            _ = readings.tick() => {
                site.read().await?;
                let (seconds, bytes) = (began.elapsed().as_secs_f64(), site.tally().delivered);
                if let Some((home, last)) = household_home.zip(timeline.last()) {
                    let (shared, uplink) = (site.agents[home].tally.uploaded, run.script.homes[home].uplink);
                    sharing.push((seconds, household::share_of_line(shared - shared_before, seconds - last.seconds, uplink)));
                    shared_before = shared;
                }
                timeline.push(Moment { seconds, bytes, isp_to_homes: site.isp.tally.sent_to_homes() });
                progress.remark(format!("({} from neighbours)", percent(bytes.shares().peer)));
                progress.set(seconds as u64);
            }
        }
    }
    site.read().await?;
    let seconds = began.elapsed().as_secs_f64();
    let (bytes, isp_to_homes) = (site.tally().delivered, site.isp.tally.sent_to_homes());
    timeline.push(Moment { seconds, bytes, isp_to_homes });

    viewed.sort_by(|a, b| a.start_seconds.total_cmp(&b.start_seconds));
    let trace = trace.map(|trace| Trace { sharing_share: sharing, ..trace });
    let busy = |((busy, all), (busy_before, all_before)): ((f64, f64), (f64, f64))| {
        (busy - busy_before) / (all - all_before)
    };
    let figures = Figures {
        segments_to_top: segments_until(&viewed, run.scenario.catalogue.top_rung()),
        isp_sent: site.isp.tally.uploaded,
        isp_peak_bps: isp_rates(&timeline).map(|(_, rate)| rate).fold(0.0, f64::max),
        origin_sent: site.origin.total().bytes - origin_before,
        cpu: cpu_ticks().zip(cpu_before).map(busy),
        household: trace
            .as_ref()
            .zip(run.scenario.household.as_ref())
            .map(|(trace, household)| trace.figures(household)),
        ..Figures::new(&viewed, site.tally(), seconds)
    };
    let (name, variant) = (run.name(), run.variant.clone());
    Ok(Outcome {
        name,
        variant,
        theta: run.theta,
        figures,
        viewers: viewed,
        timeline,
        household: trace,
    })
}

fn send_viewers(site: &Site, run: &Run, began: Instant) -> JoinSet<Viewed> {
    let watch = |&viewing: &super::script::Viewing| {
        let agent = &site.agents[viewing.home];
        let record = Viewed {
            home: run.script.homes[viewing.home].name.clone(),
            title: viewing.title,
            start_seconds: viewing.start.as_secs_f64(),
            ..Viewed::default()
        };
        let viewer = Viewer {
            content: Arc::clone(&site.content),
            client: agent.daemon.client(),
            base: if run.scenario.player.direct { site.isp.base() } else { agent.base() },
            record,
        };
        let settings = run.scenario.player.clone();
        async move {
            sleep_until(began + viewing.start).await;
            viewer.watch(viewing, settings).await
        }
    };
    run.script.viewings.iter().map(watch).collect()
}

/// Starts the household's probes and upload, if there is one. Returns which home it is in.
fn send_household(
    site: &Site,
    run: &Run,
    began: Instant,
) -> (Option<usize>, JoinSet<Result<Trace>>) {
    let mut people = JoinSet::new();
    let Some(settings) = run.scenario.household.clone() else { return (None, people) };
    let index = run.script.homes.iter().position(|home| home.group == settings.group);
    if let Some(index) = index {
        let (home, isp) = (site.network.homes[index].clone(), site.network.isp.clone());
        let uplink = run.script.homes[index].uplink;
        let length = run.script.length().max(settings.at.0 + settings.lasting.0);
        people.spawn(async move {
            let (round_trip_ms, upload_share) = tokio::try_join!(
                household::probe(&home, &isp, began, length),
                household::upload(&home, &isp, uplink, began, &settings)
            )?;
            Ok(Trace { round_trip_ms, upload_share, ..Trace::default() })
        });
    }
    (index, people)
}

/// A daemon failing, or with no `failure`, coming back.
struct Event {
    at: Duration,
    home: Option<usize>,
    failure: Option<Action>,
}

/// The outages' beginnings and ends, the earliest last.
fn events(script: &Script) -> Vec<Event> {
    let mut events = Vec::new();
    for outage in &script.outages {
        events.push(Event { at: outage.from, home: outage.home, failure: Some(outage.action) });
        events.extend(outage.until.map(|at| Event { at, home: outage.home, failure: None }));
    }
    events.sort_by_key(|event| event.at);
    events.reverse();
    events
}

/// The machine's busy and total CPU time so far. Timings from a saturated machine mean little.
fn cpu_ticks() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map_while(|tick| tick.parse().ok()).collect();
    let (all, idle) = (ticks.iter().sum::<f64>(), ticks.get(3)? + ticks.get(4)?);
    Some((all - idle, all))
}
