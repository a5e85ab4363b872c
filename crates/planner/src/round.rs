//! One round of planning for a running tree: [`dascache`] places the renditions, and [`joint`] splits
//! the misses and says how the space would best be divided.

use crate::error::{InvalidInput, non_negative, require};
use crate::{Ladder, Popularity, dascache, joint};

/// The paths to the origin that one site may use.
const PATHS: usize = 8;

/// The part of each link that other traffic is taken to use, which makes a detour cost something.
const OTHER_LOAD: f64 = 0.3;

/// The round trip of a link inside an ISP, in seconds.
const LINK_DELAY: f64 = 0.002;

/// A link toward the origin.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Uplink {
    /// The index of the parent, or `None` for the origin.
    pub parent: Option<usize>,
    /// Its rate in bit/s.
    pub rate: f64,
}

/// One cache of the tree.
#[derive(Debug, Clone, PartialEq)]
pub struct Site {
    /// The bytes that may be pinned.
    pub capacity: f64,
    /// Its links, in the operator's order. There is at least one.
    pub uplinks: Vec<Uplink>,
    /// For each rendition, how often this site's own viewers watched all of it.
    pub views: Vec<f64>,
}

/// One rendition of one title.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rendition {
    /// Its size.
    pub bytes: f64,
    /// The segments or files that make it up.
    pub objects: f64,
}

/// A tree and its demand.
#[derive(Debug, Clone, PartialEq)]
pub struct Round {
    /// The caches.
    pub sites: Vec<Site>,
    /// What was watched.
    pub renditions: Vec<Rendition>,
    /// The time over which the views were counted.
    pub seconds: f64,
}

/// One site's part of the plan.
#[derive(Debug, Clone, PartialEq)]
pub struct Assignment {
    /// The renditions to keep, in rising order.
    pub pins: Vec<usize>,
    /// The share of its misses for each uplink.
    pub weights: Vec<f64>,
    /// Its best size if the space of all sites with viewers could be divided anew.
    pub advised_bytes: Option<f64>,
}

/// A way to the origin, as pairs of a site and one of its uplinks.
type Route = Vec<(usize, usize)>;

impl Round {
    /// Plans the round.
    pub fn solve(&self) -> Result<Vec<Assignment>, InvalidInput> {
        let routes = self.routes()?;
        let rates = self.pooled_rates();
        let only = |(site, routes): (&Site, &Vec<Route>)| {
            (0..site.uplinks.len()).map(|link| f64::from(link == routes[0][0].1)).collect()
        };
        let shortest: Vec<Vec<f64>> = self.sites.iter().zip(&routes).map(only).collect();
        let mut pins = self.place(&rates, &shortest)?;
        let (weights, advised) = self.split(&rates, &routes, &pins, &shortest)?;
        if weights.iter().map(|weights| heaviest(weights)).ne(shortest.iter().map(|w| heaviest(w)))
        {
            pins = self.place(&rates, &weights)?;
        }
        let parts = pins.into_iter().zip(weights).zip(advised);
        Ok(parts
            .map(|((pins, weights), advised_bytes)| Assignment { pins, weights, advised_bytes })
            .collect())
    }

    /// Each site's routes, those of fewest hops first.
    fn routes(&self) -> Result<Vec<Vec<Route>>, InvalidInput> {
        for site in &self.sites {
            require(site.views.len() == self.renditions.len(), "a site lacks a count of views")?;
            site.views.iter().try_for_each(|&views| non_negative("a count of views", views))?;
            let known = |link: &Uplink| link.parent.is_none_or(|parent| parent < self.sites.len());
            require(site.uplinks.iter().all(known), "a site's parent does not exist")?;
        }
        let mut routes: Vec<Vec<Route>> = vec![Vec::new(); self.sites.len()];
        let origin = [Route::new()];
        for _ in 0..self.sites.len() {
            for (at, site) in self.sites.iter().enumerate() {
                let above = |link: &Uplink| link.parent.map_or(&origin[..], |up| &routes[up]);
                if !routes[at].is_empty() || site.uplinks.iter().any(|link| above(link).is_empty())
                {
                    continue;
                }
                let through = |(number, link)| {
                    above(link).iter().map(move |rest| [&[(at, number)], &rest[..]].concat())
                };
                let mut found: Vec<Route> =
                    site.uplinks.iter().enumerate().flat_map(through).collect();
                found.sort_by_key(Vec::len);
                found.truncate(PATHS);
                routes[at] = found;
            }
        }
        require(routes.iter().all(|routes| !routes.is_empty()), "the parents form a loop")?;
        Ok(routes)
    }

    /// Views a second at each site. A site's own counts are believed as far as they differ from
    /// everyone's by more than chance, so that a quiet site profits from what the others have seen.
    fn pooled_rates(&self) -> Vec<Vec<f64>> {
        let of_all = |at: usize| self.sites.iter().map(|site| site.views[at]).sum();
        let pooled: Vec<f64> = (0..self.renditions.len()).map(of_all).collect();
        let all: f64 = pooled.iter().sum();
        let rates = |site: &Site| {
            let share = site.views.iter().sum::<f64>() / all.max(f64::MIN_POSITIVE);
            let pairs = || site.views.iter().zip(&pooled).map(|(own, all)| (own, all * share));
            let seen = || pairs().filter(|(_, expected)| *expected > 0.0);
            let misfit: f64 =
                seen().map(|(own, expected)| (own - expected).powi(2) / expected).sum();
            let by_chance = seen().count() as f64 * (1.0 - share);
            let belief = (1.0 - by_chance / misfit.max(f64::MIN_POSITIVE)).max(0.0);
            pairs().map(|(own, all)| (belief * own + (1.0 - belief) * all) / self.seconds).collect()
        };
        self.sites.iter().map(rates).collect()
    }

    /// Places on the tree of each site's heaviest link.
    fn place(
        &self,
        rates: &[Vec<f64>],
        weights: &[Vec<f64>],
    ) -> Result<dascache::Placement, InvalidInput> {
        // Links queue segments and not whole renditions, so all is scaled down to one segment of each.
        let objects: f64 = self.renditions.iter().map(|rendition| rendition.objects).sum();
        let scale = (objects / self.renditions.len() as f64).max(1.0);
        let node = |(site, weights): (&Site, &Vec<f64>)| {
            let link = heaviest(weights);
            dascache::Node {
                parent: site.uplinks[link].parent,
                capacity: site.capacity * 8.0 / scale,
                link_rate: site.uplinks[link].rate / weights[link],
                link_delay: LINK_DELAY,
            }
        };
        let demand = rates.iter().enumerate().flat_map(|(node, rates)| {
            let rates = rates.iter().enumerate();
            rates.map(move |(object, rate)| dascache::Demand { node, object, rate: rate * scale })
        });
        let problem = dascache::Problem::new(
            self.sites.iter().zip(weights).map(node).collect(),
            self.renditions.iter().map(|rendition| rendition.bytes * 8.0 / scale).collect(),
            &demand.collect::<Vec<_>>(),
        )?;
        Ok(problem.solve().placement)
    }

    /// Each site's weights and advised size. A site that no miss passes keeps its `shortest`.
    #[allow(clippy::type_complexity, reason = "two lists, by site")]
    fn split(
        &self,
        rates: &[Vec<f64>],
        routes: &[Vec<Route>],
        pins: &dascache::Placement,
        shortest: &[Vec<f64>],
    ) -> Result<(Vec<Vec<f64>>, Vec<Option<f64>>), InvalidInput> {
        let bytes = |at: usize| self.renditions[at].bytes;
        let every = || 0..self.renditions.len();
        let traffic = |site: usize| every().map(|at| rates[site][at] * bytes(at)).sum::<f64>();
        let watched: Vec<usize> =
            (0..self.sites.len()).filter(|&site| traffic(site) > 0.0).collect();
        let mean_bytes = every().map(bytes).sum::<f64>() / self.renditions.len() as f64;
        let first_link =
            |site: usize| self.sites[..site].iter().map(|s| s.uplinks.len()).sum::<usize>();
        let router = |&site: &usize| joint::Router {
            rate: traffic(site) / mean_bytes,
            paths: (routes[site].iter())
                .map(|route| route.iter().map(|&(from, link)| first_link(from) + link).collect())
                .collect(),
        };
        let counts = every().map(|at| rates.iter().map(|rates| rates[at]).sum()).collect();
        let (popularity, ladder) =
            (Popularity::from_counts(counts)?, Ladder::uniform(&[mean_bytes])?);
        let routers: Vec<_> = watched.iter().map(router).collect();
        let links = self.sites.iter().flat_map(|site| &site.uplinks);
        let problem = joint::Problem {
            delay_weight: joint::DELAY_WORTH
                * routers.iter().map(|router| router.rate).sum::<f64>(),
            routers,
            link_capacities: links.map(|link| link.rate / 8.0).collect(),
            other_load: OTHER_LOAD,
            popularity: &popularity,
            ladder: &ladder,
            storage_budget: watched.iter().map(|&site| self.sites[site].capacity).sum(),
            transcode_budget: 0.0,
        };
        let miss = |&site: &usize| {
            let hit: f64 = pins[site].iter().map(|&at| rates[site][at] * bytes(at)).sum();
            (1.0 - hit / traffic(site)).max(0.0)
        };
        // Disks stay where they are, so the weights are for the caches as they stand.
        let misses: Vec<f64> = watched.iter().map(miss).collect();
        let mut flows: Vec<Vec<f64>> =
            shortest.iter().map(|links| vec![0.0; links.len()]).collect();
        for ((&site, miss), weights) in
            watched.iter().zip(&misses).zip(problem.weights_for(&misses)?)
        {
            for (route, weight) in routes[site].iter().zip(weights) {
                route
                    .iter()
                    .for_each(|&(from, link)| flows[from][link] += traffic(site) * miss * weight);
            }
        }
        let shares = |(flows, shortest): (Vec<f64>, &Vec<f64>)| match flows.iter().sum::<f64>() {
            total if total > 0.0 => flows.iter().map(|flow| flow / total).collect(),
            _ => shortest.clone(),
        };
        let mut advised = vec![None; self.sites.len()];
        for (&site, holding) in watched.iter().zip(problem.solve()?.holdings) {
            advised[site] = Some(holding.size(&ladder));
        }
        Ok((flows.into_iter().zip(shortest).map(shares).collect(), advised))
    }
}

/// The index of the first of the greatest.
fn heaviest(weights: &[f64]) -> usize {
    (0..weights.len()).rev().max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap_or(0)
}

/// The renditions that a cache of `capacity` bytes keeps if it goes by its own `views` alone.
pub fn most_viewed(renditions: &[Rendition], views: &[f64], mut capacity: f64) -> Vec<usize> {
    let mut order: Vec<usize> = (0..views.len().min(renditions.len())).collect();
    order.sort_by(|&a, &b| views[b].total_cmp(&views[a]));
    order.retain(|&at| {
        let fits = views[at] > 0.0 && renditions[at].bytes <= capacity;
        capacity -= if fits { renditions[at].bytes } else { 0.0 };
        fits
    });
    order
}
