//! The running agent: how its parts are put together, and how it starts and stops.

mod heap;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hearth_cache::{Cache, Profile};
use hearth_daemon::process::{Order, Signals};
use hearth_gateway::{Audience, Gateway};
use hearth_http::server;
use hearth_http::tasks::Tasks;
use hearth_overlay::link::Endpoint;
use hearth_overlay::{Keypair, identity};
use hearth_policy::tier::Tier;
use hearth_store::{Change, Store, StoreConfig};

use crate::certificate::Certifier;
use crate::config::Config;
use crate::download::{Downloads, Locator, Lookups};
use crate::isp::{IspNodes, IspUpstream, TrackerClient};
use crate::neighbours::Neighbours;
use crate::preload::Preloader;
use crate::session::{Connector, Control, Heartbeat, SavedState};
use crate::settings::SharedSettings;
use crate::spread;
use crate::status::StatusSources;
use crate::upload::{UploadServer, Uploads};
use crate::viewing::Household;

const PROFILE: Profile = Profile {
    name: "hearth-agent",
    own_tier: Tier::Local,
    buffer_bytes: 24 << 20,
    catalog_bytes: 2 << 20,
    manifest_bytes: 4 << 20,
    table_entries: 1024,
};

const INDEX_CACHE: u64 = 512 << 10;

/// Room for a household's browsers, which open six each.
const PLAYER_CONNECTIONS: usize = 128;

/// How long the first players wait for the ISP node, so that they are not sent to the origin needlessly.
const FIRST_CONTACT: Duration = Duration::from_millis(1500);

/// procd kills 5 s after SIGTERM.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs the agent until it is told to stop.
pub(crate) async fn run(config: Config) -> anyhow::Result<()> {
    heap::keep_small();
    let mut signals = Signals::install()?;
    let file = &config.file;
    let overlay = server::listen_on_all("listen", config.listen_addresses())?;
    let players =
        hearth_daemon::ports::PlayerPorts::bind(&file.http, &file.https, config.tls.clone())?;
    let root = file.data_dir.join("cache");
    let store = Store::open(StoreConfig {
        root: root.clone(),
        capacity: file.cache_size.0,
        index_cache: INDEX_CACHE,
    });
    let store = store.with_context(|| format!("cannot open the cache in {}", root.display()))?;
    let (connector, status) = assemble(&config, store)?;
    let status = Arc::new(status);
    let StatusSources {
        id, settings, gateway, tracker, nodes, neighbours, downloads, uploads, ..
    } = &*status;

    let (tasks, cache) = (Tasks::default(), gateway.cache.clone());
    tokio::spawn(cache.clone().keep_tidy(|_| false));
    tokio::spawn(status.certifier.clone().keep_saved());
    tasks.spawn_until_draining(connector.stay_connected());
    // What a router keeps matters to the AS only if it shares.
    if uploads.is_enabled() {
        tasks.spawn_until_draining(spread::keep_rating(
            cache.clone(),
            downloads.cache_growing.clone(),
            tracker.clone(),
            file.eviction,
            settings.clone(),
        ));
    }
    for listener in overlay {
        tasks.spawn_until_draining(neighbours.clone().accept(nodes.clone(), listener));
    }
    tracing::info!(%id, "the agent is up");
    let _ = tokio::time::timeout(FIRST_CONTACT, tracker.first_contact()).await;
    let shared = status.clone();
    players.serve(&tasks, PLAYER_CONNECTIONS, move |request, client| {
        let status = shared.clone();
        async move {
            match status.answer(&request) {
                Some(response) => response,
                None => status.gateway.handle(request, Audience::Player(client)).await,
            }
        }
    });

    while signals.next().await == Order::Reload {
        tracing::info!("SIGHUP changes nothing; restart the agent to apply a new configuration");
    }
    tasks.drain(DRAIN_TIMEOUT).await;
    uploads.quota.save_exactly().await;
    cache.save().await;
    Ok(())
}

/// The saved key. A router without a working disk still plays, under a key for this run alone.
fn identity_of(config: &Config) -> Keypair {
    let path = config.identity_path();
    identity::load_or_create(&path).unwrap_or_else(|error| {
        tracing::warn!(path = %path.display(), %error, "using a temporary identity");
        Keypair::generate_ed25519()
    })
}

/// Makes the parts, each from those before it.
fn assemble(config: &Config, store: Store) -> anyhow::Result<(Connector, StatusSources)> {
    let endpoint = Endpoint::new(&identity_of(config), &config.listen_addresses())?;
    let (saved, settings) = (Arc::new(SavedState::load(config)), SharedSettings::default());
    let tracker = Arc::new(TrackerClient::default());
    let nodes = Arc::new(IspNodes::new(endpoint.clone(), saved.site()));
    let can_fail_over = config.file.isp.0.len() > 1;
    let isp =
        Arc::new(IspUpstream::new(endpoint.id(), tracker.clone(), nodes.clone(), can_fail_over));

    let cache = Cache::new(PROFILE, Arc::new(store), isp.clone());
    isp.attach(&cache);
    let household =
        Arc::new(Household::new(cache.clone(), settings.clone(), tracker.downlink.clone()));
    let gateway = Gateway::new(cache.clone(), Some(household.clone()));

    let uploads = Arc::new(Uploads::new(config));
    let (will_share, told) = (uploads.is_enabled(), tracker.clone());
    cache.store.watch(move |change| {
        if will_share || change == Change::Reset {
            told.note(change);
        }
    });
    let server =
        UploadServer { uploads: uploads.clone(), cache: cache.clone(), tracker: tracker.clone() };
    let neighbours =
        Arc::new(Neighbours::new(endpoint.clone(), settings.clone(), tracker.clone(), server));
    let lookups = Lookups { tracker: tracker.clone(), cache: cache.clone(), will_share };
    let downloads = Arc::new(Downloads::new(
        settings.clone(),
        lookups.clone(),
        neighbours.clone(),
        isp.clone(),
    ));
    cache.set_neighbours(Box::new(Locator(Arc::downgrade(&downloads))));

    let certifier = Arc::new(Certifier::load(config, cache.clone()));
    let preloader = Arc::new(Preloader::new(
        config,
        cache.clone(),
        tracker.clone(),
        neighbours.clone(),
        uploads.clone(),
    ));
    let monitor = gateway.monitor.clone();
    let status = StatusSources {
        id: endpoint.id(),
        missing_disk: config.missing_disk.as_ref().map(|folder| folder.display().to_string()),
        https: config.file.https.0.iter().map(|address| address.0).collect(),
        settings: settings.clone(),
        gateway,
        tracker: tracker.clone(),
        nodes: nodes.clone(),
        origin_traffic: isp.origins.traffic.clone(),
        neighbours: neighbours.clone(),
        downloads,
        uploads: uploads.clone(),
        household: household.clone(),
        certifier: certifier.clone(),
        preloader: preloader.clone(),
    };
    let heartbeat = Heartbeat {
        tracker: tracker.clone(),
        uploads,
        household,
        cache: cache.clone(),
        wan: config.file.wan.clone(),
        started: Instant::now(),
        monitor,
    };
    let control = Control {
        tracker,
        nodes,
        saved,
        settings,
        cache,
        neighbours,
        lookups,
        heartbeat,
        certifier,
        preloader,
    };
    control.restore_settings();
    Ok((Connector::new(config, endpoint, control), status))
}
