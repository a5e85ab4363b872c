//! Getting groups from a neighbour: one request and one answer a stream.
//!
//! After a `Sending` answer come the slice's group hashes, if asked for, then the groups in order.

use std::ops::Range;
use std::sync::Arc;

use hearth_policy::GROUP_BYTES;
use hearth_policy::schedule::Fault;
use hearth_store::{GroupHashes, SliceId, SliceName};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use crate::frame;
use crate::grant::Grant;
use crate::link::{Link, Protocol, Stream};

/// The largest request or answer.
pub const MAX_MESSAGE: usize = 1 << 10;

/// A downloader's request. It names the slice by id alone: no URL or token reaches a peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SliceRequest {
    /// The slice.
    pub id: SliceId,
    /// The tracker's permission to download.
    pub grant: Grant,
    /// The groups wanted.
    pub groups: Range<u32>,
    /// Whether to send the group hashes first.
    pub with_hashes: bool,
}

/// A holder's answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The bytes follow.
    Sending,
    /// The grant is bad or the slice is not held. One answer for both, so that none can probe.
    Denied,
    /// It has too many downloaders, or is not sharing at present.
    Busy,
}

/// What the ISP has said a slice is.
#[derive(Debug, Clone, Copy)]
pub struct Expected<'a> {
    /// Its id.
    pub id: SliceId,
    /// Its place.
    pub name: SliceName<'a>,
    /// Its length.
    pub length: usize,
}

/// Groups on their way from a neighbour. Only verified bytes come out.
#[derive(Debug)]
pub struct Download {
    stream: Stream,
    hashes: Arc<GroupHashes>,
    groups: Range<u32>,
}

/// A request that has been sent. More may follow it before it is answered.
#[derive(Debug)]
pub struct Asked<'a> {
    stream: Stream,
    slice: Expected<'a>,
    groups: Range<u32>,
    known: Option<Arc<GroupHashes>>,
}

impl<'a> Asked<'a> {
    /// Asks for `groups`, and for the hashes too unless they are `known`.
    pub async fn send(
        link: &Link,
        slice: Expected<'a>,
        grant: Grant,
        groups: Range<u32>,
        known: Option<Arc<GroupHashes>>,
    ) -> Result<Self, Fault> {
        Self::send_as(Protocol::Slice, link, slice, grant, groups, known).await
    }

    /// Asks for all of a slice that is being placed.
    pub async fn fill(link: &Link, slice: Expected<'a>, grant: Grant) -> Result<Self, Fault> {
        let groups = 0..slice.length.div_ceil(GROUP_BYTES) as u32;
        Self::send_as(Protocol::Fill, link, slice, grant, groups, None).await
    }

    async fn send_as(
        protocol: Protocol,
        link: &Link,
        slice: Expected<'a>,
        grant: Grant,
        groups: Range<u32>,
        known: Option<Arc<GroupHashes>>,
    ) -> Result<Self, Fault> {
        let request = SliceRequest {
            id: slice.id,
            grant,
            groups: groups.clone(),
            with_hashes: known.is_none(),
        };
        let mut stream = link.open(protocol).await.map_err(|_| Fault::Gone)?;
        frame::send(&mut stream, &request).await.map_err(|_| Fault::Gone)?;
        Ok(Self { stream, slice, groups, known })
    }

    /// Waits for the answer.
    pub async fn answer(self) -> Result<Download, Fault> {
        let Self { mut stream, slice, groups, known } = self;
        match frame::receive(&mut stream, MAX_MESSAGE).await.map_err(|_| Fault::Gone)? {
            Some(Answer::Sending) => {}
            Some(Answer::Denied) => return Err(Fault::Lacks),
            Some(Answer::Busy) | None => return Err(Fault::Busy),
        }
        let hashes = match known {
            Some(hashes) => hashes,
            None => {
                let mut list = vec![0; GroupHashes::list_bytes(slice.length)];
                stream.read_exact(&mut list).await.map_err(|_| Fault::Gone)?;
                let hashes = GroupHashes::from_bytes(slice.length, list);
                Arc::new(
                    hashes
                        .filter(|hashes| hashes.id(slice.name) == slice.id)
                        .ok_or(Fault::Corrupt)?,
                )
            }
        };
        Ok(Download { stream, hashes, groups })
    }
}

impl Download {
    /// Sends a request as [`Asked::send`] does, and waits for its answer.
    pub async fn start(
        link: &Link,
        slice: Expected<'_>,
        grant: Grant,
        groups: Range<u32>,
        known: Option<Arc<GroupHashes>>,
    ) -> Result<Self, Fault> {
        Asked::send(link, slice, grant, groups, known).await?.answer().await
    }

    /// The slice's verified group hashes.
    pub fn hashes(&self) -> &Arc<GroupHashes> {
        &self.hashes
    }

    /// Reads the next group into `buffer` and returns its number; `None` after the last.
    pub async fn next(&mut self, buffer: &mut Vec<u8>) -> Result<Option<u32>, Fault> {
        let Some(group) = self.groups.next() else { return Ok(None) };
        buffer.resize(self.hashes.group_length(group), 0);
        // A holder that is still downloading ends the stream when it runs out of groups.
        self.stream.read_exact(buffer).await.map_err(|_| Fault::Lacks)?;
        if self.hashes.verify(group, buffer) { Ok(Some(group)) } else { Err(Fault::Corrupt) }
    }
}
