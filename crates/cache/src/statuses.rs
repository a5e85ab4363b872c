//! Redirects, 404s and 410s that have a stated lifetime. They are small, and stay in memory.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use hearth_http::body::{self, prepended, read_until};
use hearth_http::rules::admission::Listing;
use hearth_http::rules::freshness::age_ms;
use hearth_http::rules::headers::{from_pairs, varies_on};
use hearth_origin::{Answerer, Reply};
use hearth_store::Record;
use http::header::{AGE, ORIGIN};
use http::{HeaderValue, StatusCode};

use crate::versions::Ticket;
use crate::{Cache, Fetched, Request, noted_in, table_key};

/// The most that one takes, with its headers.
const LARGEST: usize = 8 << 10;

pub(super) fn entries_within(bytes: usize) -> NonZeroUsize {
    NonZeroUsize::new(bytes / LARGEST).unwrap_or(NonZeroUsize::MIN)
}

pub(super) struct Stored {
    status: StatusCode,
    record: Record,
    body: Bytes,
    /// The page for which its CORS headers are.
    page: Option<HeaderValue>,
}

impl Cache {
    /// Keeps `fetched`, whose body stays whole.
    pub(super) async fn store_status(
        &self,
        fetch: &Ticket<'_>,
        request: &Request,
        record: Record,
        fetched: &mut Fetched,
    ) {
        let (reply, key, mut start) = (&mut fetched.reply, &request.target.key, Vec::new());
        let page = request.headers.get(ORIGIN).cloned();
        let headers = record.head.headers.iter().map(|(name, value)| name.len() + value.len());
        let used = headers.sum::<usize>() + page.as_ref().map_or(0, HeaderValue::len);
        let ended = read_until(&mut reply.body, &mut start, |all| used + all.len() > LARGEST).await;
        let body = Bytes::from(start);
        let rest = match &ended {
            Ok(_) => std::mem::take(&mut reply.body),
            Err(failure) => body::streamed(futures::stream::iter([Err(failure.clone())])),
        };
        reply.body = prepended(body.clone(), rest);
        let directory = self.directory.lock();
        let current = !directory.is_outdated(fetch.id, key, &record);
        if ended == Ok(true) && current && varies_on(&record.head).is_empty() {
            let stored = Stored { status: reply.status, record, body, page };
            self.tables.lock().statuses.put(table_key(key), Arc::new(stored));
        }
    }

    /// The stored answer to `request`, if it is fresh.
    pub(super) fn stored_status(&self, request: &Request) -> Option<Fetched> {
        let stored = noted_in(&mut self.tables.lock().statuses, &request.target.key)?.clone();
        let (now_ms, listing) = (self.clock.now_ms(), self.listing(request));
        let may_exist_by_now = matches!(listing, Listing::Live | Listing::BesideLive);
        let usable = request.credentials.is_anonymous()
            && request.headers.get(ORIGIN) == stored.page.as_ref()
            && request.directives.accept(&stored.record, now_ms)
            && (stored.status.is_redirection() || !may_exist_by_now);
        let mut headers = usable.then(|| from_pairs(&stored.record.head.headers))?;
        headers.insert(AGE, (age_ms(&stored.record, now_ms) / 1000).into());
        let (body, from) = (body::full(stored.body.clone()), Answerer::Origin { moved_to: None });
        let reply = Reply { status: stored.status, headers, body, from };
        Some(Fetched { is_stored: true, ..Fetched::unread(reply) })
    }
}
