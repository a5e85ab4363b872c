//! Answers one neighbour's request for groups.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hearth_cache::Cache;
use hearth_overlay::frame;
use hearth_overlay::link::{Link, Offered, Protocol, Stream};
use hearth_overlay::transfer::{Answer, MAX_MESSAGE, SliceRequest};
use hearth_policy::GROUP_BYTES;
use hearth_policy::units::Rate;
use tokio::io::{AsyncReadExt, AsyncWriteExt, WriteHalf, split};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::Uploads;
use crate::isp::TrackerClient;

/// How long a downloader may take to ask, or to take a piece.
const DOWNLOADER_TIMEOUT: Duration = Duration::from_secs(10);

/// How long to wait for a group that this router is itself still downloading.
const GROUP_TIMEOUT: Duration = Duration::from_millis(1500);

/// A request does not wait longer for one that was opened before it.
const ORDER_TIMEOUT: Duration = Duration::from_secs(2);

/// The tracker offers a downloader from its look-up on. It begins within this of hearing the answer.
const BEGIN_TIMEOUT: Duration = Duration::from_millis(30);

/// A downloader still counts between two requests this close together.
const BETWEEN_REQUESTS: Duration = Duration::from_millis(50);

/// Serves the cache's slices, within the limits of [`Uploads`].
pub(crate) struct UploadServer {
    pub uploads: Arc<Uploads>,
    pub cache: Arc<Cache>,
    pub tracker: Arc<TrackerClient>,
}

impl UploadServer {
    /// Answers one request. `earlier` ends when the link's last request has had its turn or gone,
    /// and `place` tells the next the same: the downloader counts on answers in order.
    pub async fn serve(
        self: Arc<Self>,
        link: Arc<Link>,
        offered: Offered,
        (earlier, place): (oneshot::Receiver<()>, oneshot::Sender<()>),
    ) -> Option<()> {
        let (protocol, mut stream) =
            offered.accept(&[Protocol::Slice, Protocol::Fill]).await.ok()?;
        let is_fill = protocol == Protocol::Fill;
        let request: SliceRequest =
            timeout(DOWNLOADER_TIMEOUT, frame::receive(&mut stream, MAX_MESSAGE))
                .await
                .ok()?
                .ok()??;
        let ((mut reader, stream), uploads) = (split(stream), &self.uploads);
        if !uploads.grant_keys.accept(&request.grant, link.peer, request.id) {
            return refuse(stream, Answer::Denied).await;
        }
        // Filling can wait, and viewers cannot.
        let has_room = !is_fill || !uploads.is_serving_others(link.peer);
        let Some(turn) =
            (has_room && uploads.limit() > Rate::ZERO).then(|| uploads.admit(&link)).flatten()
        else {
            return refuse(stream, Answer::Busy).await;
        };
        let sending = async {
            let _ = timeout(ORDER_TIMEOUT, earlier).await;
            let _turn = turn.lock().await;
            drop(place);
            self.send(stream, request, is_fill).await
        };
        let sent = tokio::select! {
            sent = sending => sent,
            // The downloader has cancelled, or sent more. Left unread, such bytes would fill a window for each stream.
            more = reader.read_u8() => {
                more.is_ok().then(|| link.close());
                None
            }
        };
        // Kept through the pause, a quick downloader's streams would pass the link's limit and end it.
        drop(reader);
        sleep(BETWEEN_REQUESTS).await;
        uploads.left(link.peer, turn);
        sent
    }

    async fn send(
        &self,
        mut stream: WriteHalf<Stream>,
        request: SliceRequest,
        is_fill: bool,
    ) -> Option<()> {
        let open = async {
            let mut deadline = Instant::now() + BEGIN_TIMEOUT;
            let slice = loop {
                // The answer may be behind video on a slow line.
                if self.tracker.is_asking() {
                    deadline = Instant::now() + BEGIN_TIMEOUT;
                }
                match self.cache.share(request.id).await {
                    None if Instant::now() < deadline => sleep(BEGIN_TIMEOUT / 3).await,
                    slice => break slice?,
                }
            };
            Some((slice.hashes().await?, slice))
        };
        let Ok(Some((hashes, mut slice))) = timeout(GROUP_TIMEOUT, open).await else {
            return refuse(stream, Answer::Denied).await;
        };
        frame::send(&mut stream, &Answer::Sending).await.ok()?;
        if request.with_hashes {
            self.write_paced(&mut stream, hashes.as_bytes(), false).await?;
        }
        let mut groups = request.groups.start..request.groups.end.min(hashes.groups());
        while !groups.is_empty() {
            let Ok(Some(bytes)) = timeout(GROUP_TIMEOUT, slice.read(groups.clone())).await else {
                break;
            };
            if self.write_paced(&mut stream, &bytes, true).await.is_none() {
                break;
            }
            if !is_fill {
                self.cache.store.note_played(request.id, bytes.len() as u64);
            }
            groups.start += bytes.len().div_ceil(GROUP_BYTES) as u32;
        }
        timeout(DOWNLOADER_TIMEOUT, stream.shutdown()).await.ok()?.ok()
    }

    async fn write_paced(
        &self,
        stream: &mut WriteHalf<Stream>,
        mut bytes: &[u8],
        is_object: bool,
    ) -> Option<()> {
        let uploads = &self.uploads;
        while !bytes.is_empty() {
            // A piece larger than the rest of the quota would leave it unspent, and of no use.
            let (piece, rest) =
                bytes.split_at(uploads.take(uploads.quota.clip(bytes.len())).await?);
            if !uploads.quota.spend(piece.len()).await {
                uploads.changed.notify_one();
                return None;
            }
            timeout(DOWNLOADER_TIMEOUT, stream.write_all(piece)).await.ok()?.ok()?;
            uploads.uploaded.fetch_add(if is_object { piece.len() as u64 } else { 0 }, Relaxed);
            bytes = rest;
        }
        Some(())
    }
}

async fn refuse(mut stream: WriteHalf<Stream>, answer: Answer) -> Option<()> {
    frame::send(&mut stream, &answer).await.ok()?;
    stream.shutdown().await.ok()
}
