//! A router works through its list, one slice at a time, while it is on and within its hours.

use std::collections::BTreeSet;
use std::ops::Range;

use hearth_planner::placement::estimates::FIRST_ONLINE;

use super::super::{Engine, bits};
use super::{Preloader, Routers};
use crate::sim::day::wait_for;

#[derive(Debug, Clone, Copy)]
pub(super) struct Slice {
    pub content: u64,
    pub bytes: u64,
}

struct Fill {
    slice: Slice,
    /// The router that sends it, or else the ISP.
    holder: Option<u32>,
    during: Range<f64>,
    /// Whether both ends stay on for that long.
    completes: bool,
}

pub(super) struct Filler {
    pub room: u64,
    /// The share of the time that the node takes it to be on.
    pub online: f32,
    /// What it has yet to look at of the node's last list, the most urgent last.
    pub list: Vec<Slice>,
    /// Whether it has yet to drop what that list leaves out.
    is_list_new: bool,
    pub is_busy: bool,
    under_way: Option<Fill>,
}

impl Filler {
    pub fn new(room: u64) -> Self {
        Self {
            room,
            online: FIRST_ONLINE,
            list: Vec::new(),
            is_list_new: false,
            is_busy: false,
            under_way: None,
        }
    }

    pub fn clear_list(&mut self) {
        self.list.clear();
        self.is_list_new = true;
    }

    /// An agent is sent the list within its hours. A fill under way may be of an older list.
    pub fn drop_unlisted(&mut self, routers: &mut Routers, id: u32) {
        if std::mem::take(&mut self.is_list_new) {
            let listed: BTreeSet<u64> = self.list.iter().map(|slice| slice.content).collect();
            routers.keep_placed(id, |content| listed.contains(&content));
            self.is_list_new = self.under_way.is_some();
        }
    }
}

impl Preloader {
    /// Ends the router's fill and begins its next. Returns when to go on, if anything is left.
    pub(super) fn fill(&mut self, engine: &mut Engine, router: u32, now: f64) -> Option<f64> {
        if let Some(fill) = self.fillers[router as usize].under_way.take() {
            self.end(engine, router, fill, now);
        }
        if !engine.routers.is_on(router) {
            return Some(engine.routers.switches_at(router)).filter(|at| at.is_finite());
        }
        let wait = self.wait_at(now);
        if wait > 0.0 {
            return Some((now + wait).max(now.next_up())).filter(|at| at.is_finite());
        }
        self.fillers[router as usize].drop_unlisted(&mut engine.routers, router);
        let list = &mut self.fillers[router as usize].list;
        let (slice, source) = loop {
            let slice = *list.last()?;
            if !engine.routers.place_if_held(router, slice.content) {
                let source = engine.routers.best_source(slice.content);
                // What the ISP's cache has dropped waits until a viewer brings it back.
                if source.is_some() || engine.isp.contains(&slice.content) {
                    break (slice, source);
                }
            }
            list.pop();
        };
        let size = slice.bytes as f64 * 8.0;
        let (holder, during) = match source {
            Some((holder, rate)) => {
                engine.routers.begin_upload(holder, router, now);
                (Some(holder), now..now + size / rate)
            }
            None => {
                let begins = self.isp_free.max(now);
                // One copy from the ISP is enough for all that want it.
                let arrives = self.on_the_way.get(&slice.content).copied().filter(|at| *at >= now);
                let is_too_late = self.wait_at(begins) > 0.0;
                if let Some(later) = arrives.map(f64::next_up).or(is_too_late.then_some(begins)) {
                    return Some(later);
                }
                let rate = bits(self.settings.rate);
                let ends = begins + size / rate.min(bits(engine.network.isp_rate));
                self.isp_free = begins + size / rate;
                self.on_the_way.insert(slice.content, ends);
                (None, begins..ends)
            }
        };
        let ends = during.end;
        let stays = |id| engine.routers.switches_at(id) > ends;
        let completes = stays(router) && holder.is_none_or(stays);
        self.fillers[router as usize].under_way = Some(Fill { slice, holder, during, completes });
        Some(ends)
    }

    fn end(&mut self, engine: &mut Engine, router: u32, fill: Fill, now: f64) {
        let Slice { content, bytes } = fill.slice;
        match fill.holder {
            Some(holder) => engine.routers.end_upload(holder, router, now),
            None => drop(self.on_the_way.remove(&content)),
        }
        if !fill.completes {
            return;
        }
        engine.routers.place(router, content, bytes);
        let traffic = &mut engine.traffic;
        match fill.holder {
            Some(_) => traffic.preloaded.from_routers += bytes,
            None => traffic.preloaded.from_isp += bytes,
        }
        if fill.holder.is_none() && traffic.is_counting {
            traffic.isp(bytes as f64, fill.during);
        }
    }

    /// The seconds from `now` until the routers' hours begin.
    pub(super) fn wait_at(&self, now: f64) -> f64 {
        wait_for(self.settings.hours, self.settings.begins_at + now)
    }
}
