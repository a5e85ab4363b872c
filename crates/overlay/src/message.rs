//! The control protocol between an agent and the tracker.
//!
//! Routers upgrade late. Unknown messages and fields are skipped, so a later release may add both,
//! giving each new field a default. An unknown policy, eviction or assist reads as the default one,
//! and a purge of an unknown scope purges everything. Any other change needs a new protocol name.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hearth_policy::choice::Assist;
use hearth_policy::networks::Networks;
use hearth_policy::origin::OriginSpec;
use hearth_policy::quality::{Report, Thresholds};
use hearth_policy::spread::Advice;
use hearth_policy::units::Rate;
use hearth_policy::{Eviction, Policy};
use hearth_store::{Head, Purge, SliceId, or_default};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::grant::{Grant, GrantKey};
use crate::preload;
use crate::site::Site;

/// The most slice ids in one message.
pub const MAX_BATCH: usize = 1024;

/// How often an idle agent shows that it is there.
pub const HEARTBEAT: Duration = Duration::from_secs(2);

/// From an agent to the tracker.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ToTracker {
    /// The first message of a session.
    Hello(Hello),
    /// A heartbeat and a delay probe; `sent` is on the agent's clock.
    Ping { sent: Duration },
    /// The rate at which it will upload, and to whom it is uploading.
    Offer { uplink: Rate, downloaders: Vec<PeerId> },
    /// It holds these slices.
    Announce(Vec<SliceId>),
    /// It no longer does.
    Withdraw(Vec<SliceId>),
    /// Asks for a slice's id and holders.
    Lookup { serial: u64, lookup: Lookup },
    /// Asks what its copies of these slices are worth.
    Advise { serial: u64, slices: Vec<SliceId> },
    /// Asks that a holder which cannot be dialled dial the asker.
    Introduce { holder: PeerId },
    /// Bytes that its players got from its own cache and from peers, since the last tally.
    Tally { local: u64, peer: u64 },
    /// How well its players were served, since the last such message.
    Quality(Box<Report>),
    /// Where its players reach it from now on, and the addresses that its name is to lead to.
    Players { url: Option<String>, https: Vec<IpAddr> },
    /// Asks for a certificate for its name, with a PKCS #10 request in DER.
    Certify { request: ByteBuf },
    /// On what it holds for others.
    Preload(preload::Report),
}

/// What an agent says of itself.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hello {
    /// Its release.
    pub version: String,
    /// Where it listens.
    pub listen: Vec<SocketAddr>,
    /// Where its household's players reach it.
    pub player_url: Option<String>,
    /// The time of the last purge that it has carried out.
    pub purged_through_ms: i64,
}

/// A player's request, as far as the tracker needs it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lookup {
    /// `/v/<origin>/<path>`, with the viewer's token: no hash or grant is given without a good one.
    pub path: String,
    /// The key of the object's title, if the agent knows it.
    pub title: Option<String>,
    /// The headers that would go to the origin.
    pub headers: Vec<(String, ByteBuf)>,
    /// The slice's number.
    pub index: u32,
    /// The rendition's bitrate, if the agent knows it.
    pub bitrate: Option<Rate>,
    /// Whether it is a segment of a live stream.
    pub live: bool,
    /// Holders not to offer.
    pub avoid: Vec<PeerId>,
    /// Holders that have delivered well under their claims, with what they did deliver.
    pub measured: Vec<(PeerId, Rate)>,
    /// Whether no player waits for it yet.
    pub ahead: bool,
    /// Whether it asks again for a download under way.
    pub repeat: bool,
    /// Whether it shares what it has of the slice while downloading it.
    pub will_share: bool,
    /// Whether it wants the group hashes, without which it cannot share what comes from the ISP.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub with_hashes: bool,
    /// Whether the slice is coming from the ISP already, so that it asks only to be known.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub joins: bool,
    /// The holders of the last live segment, which it would like to keep.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parents: Vec<PeerId>,
}

/// From the tracker to an agent.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ToAgent {
    /// The session has begun. `unix_ms` is the ISP's time, which the agent trusts over its own.
    Welcome { grant_key: GrantKey, unix_ms: i64, settings: Settings },
    /// The operator has changed the settings.
    Settings(Settings),
    /// The session is refused, or over.
    Refused { reason: String },
    /// Answers a ping; `arrived` is on the tracker's steady clock, and `unix_ms` on its calendar.
    Pong { sent: Duration, arrived: Duration, unix_ms: i64 },
    /// Whether the tracker could dial the agent.
    Reachable(bool),
    /// Answers a look-up; with nothing found, the agent asks the ISP's cache.
    Found { serial: u64, found: Option<Box<Found>> },
    /// Answers a request for advice, slice by slice.
    Advice { serial: u64, advice: Vec<Option<Advice>> },
    /// A downloader cannot dial this agent, and waits to be dialled.
    DialOut { peer: PeerId, addresses: Vec<SocketAddr> },
    /// Content to forget, oldest first.
    Purge(Vec<Purge>),
    /// What the agent ranks a site's nodes by, to find its tracker. Comes before the first `Site`.
    Neighbourhood(u64),
    /// The nodes that work with this one. A cluster's node sends it before its first `Pong`.
    Site(Site),
    /// The name that the agent can have a certificate for. Comes after `Welcome`, if there is one.
    HomeName(Option<String>),
    /// Answers `Certify` with a chain in PEM.
    Certificate { chain: String },
    /// Says why `Certify` has no answer yet.
    CertificatePending { reason: String },
    /// On what it is to hold for others. Only an agent that has offered room is sent any.
    Preload(preload::Order),
}

/// The operator's settings that agents follow.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// The origins.
    pub origins: Vec<OriginSpec>,
    /// Agents talk only to addresses in these.
    pub networks: Networks,
    /// How peers and the ISP share a download.
    #[serde(deserialize_with = "or_default")]
    pub policy: Policy,
    /// The rule of agents that set none.
    #[serde(deserialize_with = "or_default")]
    pub eviction: Eviction,
    /// How long a player with an empty buffer waits for peers.
    pub startup: Duration,
    /// What a viewer's rate is held against in the metrics.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "Option::is_none")]
    pub thresholds: Option<Thresholds>,
}

/// What the tracker knows of a slice.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Found {
    /// The object's current version.
    pub head: Head,
    /// How long ago the origin vouched for it.
    pub age_ms: u64,
    /// The slice's id. Without one there are no holders.
    pub id: Option<SliceId>,
    /// Where to get it.
    pub holders: Vec<Holder>,
    /// The ISP's part.
    #[serde(deserialize_with = "or_default")]
    pub assist: Assist,
    /// θ for this download.
    pub theta: Rate,
    /// The bitrate from which that was worked out.
    pub bitrate: Rate,
    /// How many slices from this one on are best fetched from the ISP in one go.
    pub unshared: u32,
    /// The slice's group hashes, if asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hashes: Option<ByteBuf>,
}

/// A neighbour that has a slice.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Holder {
    /// Its id.
    pub peer: PeerId,
    /// Where it can be dialled; none if it has to dial out.
    pub addresses: Vec<SocketAddr>,
    /// The uplink that it claims to have free.
    pub rate: Rate,
    /// Whether it is itself still downloading the slice.
    pub partial: bool,
    /// What to show it.
    pub grant: Grant,
}

#[cfg(test)]
mod tests {
    use ciborium::cbor;

    use super::*;
    use crate::frame;

    #[tokio::test]
    async fn messages_and_fields_of_a_later_release_are_skipped() {
        let mut wire = Vec::new();
        for message in [
            cbor!({ "teleport" => { "to" => 3 } }),
            cbor!({ "settings" => { "policy" => "single", "eviction" => "psychic", "novelty" => [1, 2], "origins" => [{ "name" => "a", "new" => 1 }] } }),
        ] {
            frame::send(&mut wire, &message.unwrap()).await.unwrap();
        }
        let mut wire = wire.as_slice();
        assert!(frame::receive::<ToAgent>(&mut wire, 1000).await.unwrap().is_none());
        let Some(ToAgent::Settings(settings)) = frame::receive(&mut wire, 1000).await.unwrap()
        else {
            panic!("the settings were not read");
        };
        assert_eq!((settings.policy, settings.origins[0].name.as_str()), (Policy::Single, "a"));
    }

    #[test]
    fn the_messages_of_a_0_1_agent_are_understood() {
        let (id, peer) = (
            ciborium::Value::Bytes(vec![7; 32]),
            ciborium::Value::Bytes(PeerId::random().to_bytes()),
        );
        let messages = [
            cbor!({ "hello" => { "version" => "0.1.0", "listen" => [], "player_url" => null, "purged_through_ms" => 5 } }),
            cbor!({ "ping" => { "sent" => { "secs" => 1, "nanos" => 2 } } }),
            cbor!({ "offer" => { "uplink" => "5000000bit", "downloaders" => [peer] } }),
            cbor!({ "announce" => [id] }),
            cbor!({ "withdraw" => [id] }),
            cbor!({ "lookup" => { "serial" => 1, "lookup" => {
                "path" => "/v/a/b", "headers" => [], "index" => 3, "bitrate" => "8000bit", "live" => true,
                "avoid" => [peer], "measured" => [[peer, "8000bit"]], "ahead" => true, "repeat" => true,
                "will_share" => true } } }),
            cbor!({ "advise" => { "serial" => 2, "slices" => [id] } }),
            cbor!({ "introduce" => { "holder" => peer } }),
            cbor!({ "tally" => { "local" => 1, "peer" => 2 } }),
        ];
        for sent in messages.map(Result::unwrap) {
            let mut wire = Vec::new();
            ciborium::into_writer(&sent, &mut wire).unwrap();
            let read: ToTracker = ciborium::from_reader(wire.as_slice()).unwrap();
            wire.clear();
            ciborium::into_writer(&read, &mut wire).unwrap();
            assert!(
                has_all_of(&ciborium::from_reader(wire.as_slice()).unwrap(), &sent),
                "{sent:?}"
            );
        }
    }

    /// Whether `new` has every field of `old`, with its value.
    fn has_all_of(new: &ciborium::Value, old: &ciborium::Value) -> bool {
        let (Some(new), Some(old)) = (new.as_map(), old.as_map()) else { return new == old };
        old.iter().all(|(key, value)| {
            new.iter().any(|field| field.0 == *key && has_all_of(&field.1, value))
        })
    }

    #[tokio::test]
    async fn an_oversized_message_is_refused_unread() {
        let error = frame::receive::<ToTracker>(&mut &[0xff; 4][..], 1000).await.unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidData);
    }
}
