//! Reaches the cache that has a title: this node's own, or in a cluster the holder's.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::future::join_all;
use hearth_overlay::frame;
use hearth_overlay::site::Member;
use hearth_policy::shard;
use hearth_store::SliceId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::time::timeout;

use super::cache::{self, Object, Pacer, Wanted};
use super::orders::Order;
use crate::delivery::Delivery;

/// Where a node takes the others' questions, on the overlay.
pub(crate) const PATH: &str = "/preload/1";

/// The largest question, and the largest answer: a manifest.
pub(super) const MOST_ASKED: usize = 64 << 10;
const MOST_ANSWERED: usize = 32 << 20;

/// Less than a router waits for its fill to begin.
const READ_TIMEOUT: Duration = Duration::from_secs(15);

/// A node may be in the middle of a planning round.
const ORDER_TIMEOUT: Duration = Duration::from_secs(30);

/// Enough for a file that states no length, and so has to be read to its end.
const FETCH_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Question {
    Fetch(Wanted),
    Read(SliceId),
    Order(Order),
    Cancel(String),
}

#[derive(Clone)]
pub(super) struct Site {
    pub delivery: Delivery,
    pub pacer: Arc<Pacer>,
    /// What origins have sent for this node's orders.
    pub origin_bytes: Arc<AtomicU64>,
}

impl Site {
    pub fn others(&self) -> Vec<Member> {
        self.delivery.cluster.iter().flat_map(|cluster| cluster.others()).collect()
    }

    fn holder_of(&self, title: &str) -> Option<Member> {
        self.delivery.cluster.as_ref()?.other_holder(shard::of_title(title))
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        member: &Member,
        question: &Question,
        limit: Duration,
    ) -> Option<T> {
        let (cluster, mut body) = (self.delivery.cluster.as_ref()?, Vec::new());
        frame::send(&mut body, question).await.ok()?;
        let answer = cluster.post(member, PATH, &body, MOST_ANSWERED, limit);
        let answer = timeout(limit, answer).await.ok()??;
        frame::receive(&mut &answer[..], MOST_ANSWERED).await.ok()?
    }

    pub async fn fetch(&self, title: &str, wanted: Wanted) -> Result<Object, String> {
        let Some(holder) = self.holder_of(title) else {
            return cache::fetch(self.delivery.cache(), wanted).await;
        };
        let answer = self.ask(&holder, &Question::Fetch(wanted), FETCH_TIMEOUT).await;
        answer.unwrap_or_else(|| {
            Err(format!("the node {} has the title, and is down or needs upgrading", holder.peer))
        })
    }

    pub async fn read(&self, title: &str, id: SliceId) -> Option<Vec<u8>> {
        if let Some(body) = cache::read(self.delivery.cache(), id).await {
            return Some(body);
        }
        let (holder, question) = (self.holder_of(title)?, Question::Read(id));
        self.ask::<Option<ByteBuf>>(&holder, &question, READ_TIMEOUT).await?.map(ByteBuf::into_vec)
    }

    /// Passes an order or its cancelling on. Returns how many it concerned, and the nodes that it missed.
    pub async fn tell_others(&self, question: Question) -> (usize, Vec<String>) {
        let others = self.others();
        let answers =
            others.iter().map(|it| self.ask::<Result<bool, String>>(it, &question, ORDER_TIMEOUT));
        let answers = join_all(answers).await;
        let concerned = answers.iter().filter(|answer| **answer == Some(Ok(true))).count();
        let missed =
            others.iter().zip(answers).filter(|(_, answer)| !matches!(answer, Some(Ok(_))));
        (concerned, missed.map(|(member, _)| member.peer.to_string()).collect())
    }
}
