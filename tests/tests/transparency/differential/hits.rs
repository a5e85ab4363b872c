//! Counts the replies that cost the origin no body, so that passing everything through fails.

use hearth_http::rules::access::FINGERPRINT_BYTES;

use super::case::*;
use super::model::Given;
use super::oracle::Exchange;

/// Of the replies that a cache surely could have served, it must serve this many in a hundred.
const LEAST_PERCENT: u64 = 80;

const FINGERPRINT: usize = FINGERPRINT_BYTES as usize;

#[derive(Clone, Copy, Debug, Default)]
struct Share {
    hits: u64,
    of: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hits {
    all: Share,
    /// Sure hits in cases where nobody has shown a credential or a cookie.
    anonymous: Share,
    /// Sure hits on a copy that this viewer had not had, in all other cases.
    checked: Share,
}

impl Share {
    fn add(&mut self, other: Self) {
        (self.hits, self.of) = (self.hits + other.hits, self.of + other.of);
    }
}

impl Hits {
    pub fn add(&mut self, other: Self) {
        self.all.add(other.all);
        self.anonymous.add(other.anonymous);
        self.checked.add(other.checked);
    }

    pub fn any(&self) -> bool {
        self.all.hits > 0
    }

    pub fn assert_fair(&self) {
        for Share { hits, of } in [self.anonymous, self.checked] {
            assert!(of * 100 >= self.all.of, "too few requests could be hits: {self}");
            assert!(hits * 100 >= of * LEAST_PERCENT, "too few hits: {self}");
        }
    }
}

impl std::fmt::Display for Hits {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let [all, anonymous, checked] = [self.all, self.anonymous, self.checked]
            .map(|share| format!("{} of {}", share.hits, share.of));
        write!(
            out,
            "{all} requests were hits; of the sure ones, {anonymous} without credentials and {checked} with"
        )
    }
}

/// Follows one case.
#[derive(Default)]
pub struct HitCounter {
    pub hits: Hits,
    /// Who has had which file since the origin last changed.
    served: Vec<(usize, usize)>,
    credentials_seen: bool,
}

impl HitCounter {
    pub fn origin_changed(&mut self) {
        self.served.clear();
    }

    /// `current` is what the origin gives the viewer now, and `sent` the bytes that the request cost it.
    pub fn count(&mut self, case: &Case, exchange: &Exchange, current: &Given, sent: usize) {
        let (ask, viewer) = (exchange.ask, &case.viewers[exchange.ask.viewer]);
        let reply = exchange.reply.as_ref().ok().filter(|reply| reply.status.is_success());
        // A check may cost a byte, or the fingerprint where no strong `ETag` names the bytes.
        let file = &case.files[ask.file];
        let compared = sent == FINGERPRINT
            && file.length > sent
            && !matches!(file.validator, Validator::Strong);
        let hit = reply.is_some_and(|reply| {
            sent <= 2 && sent < reply.body.len() || compared && sent != reply.body.len()
        });
        let one = Share { hits: hit.into(), of: 1 };
        self.hits.all.add(one);
        self.credentials_seen |=
            viewer.secret.is_some() || viewer.tracked || case.has_path_tokens();
        let authorized = matches!(viewer.secret, Some((Carrier::Authorization, _)));
        let fresh = matches!(current, Given::Body { .. }) && reply.is_some();
        if !fresh || authorized || !is_surely_shared(case, file) {
            return;
        }
        let cached = self.served.iter().any(|served| served.1 == ask.file);
        if cached && ask.form != Form::Reload {
            if !self.credentials_seen {
                self.hits.anonymous.add(one);
            } else if !self.served.contains(&(ask.viewer, ask.file)) {
                self.hits.checked.add(one);
            }
        }
        self.served.push((ask.viewer, ask.file));
    }
}

/// Whether it is small video that lasts, is the same for all who get it, and can be checked.
fn is_surely_shared(case: &Case, file: &File) -> bool {
    file.kind == Kind::Video
        && file.length < hearth_tests::SLICE
        && file.lifetime.stated().is_none_or(|lifetime| lifetime.as_secs() > 1)
        && match file.validator {
            Validator::Strong => true,
            Validator::Date => file.length > FINGERPRINT,
            _ => false,
        }
        && matches!(case.conduct.content, Content::Open | Content::Subscribers)
        && case.conduct.honours_ranges
}
