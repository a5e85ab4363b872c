//! Drives the [`Directory`]: finds and installs versions, and has the disk forget those that are gone.

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use hearth_http::rules::headers::{variant_key, varies_on};
use hearth_http::tasks::blocking;
use hearth_origin::Target;
use hearth_store::{Purge, Record, Scope, Store};

use crate::state::directory::{Action, Directory, Id, Lookup};
use crate::{Cache, Object, Request, noted_in, table_key};

type Versions = Directory<Weak<Object>>;

/// A fetch or a load that the directory follows until this is dropped.
pub(super) struct Ticket<'a> {
    cache: &'a Arc<Cache>,
    pub id: Id,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let directory = &mut *self.cache.directory.lock();
        directory.end_fetch(self.id);
        directory.end_load(self.id);
    }
}

impl Cache {
    /// Tells the directory of an event, and does what it says.
    ///
    /// An object tells it too when it is dropped, so `event` must drop none.
    pub(super) fn tell<T>(self: &Arc<Self>, event: impl FnOnce(&mut Versions) -> T) -> T {
        let (mut updated, mut remove) = (Vec::new(), false);
        let mut directory = self.directory.lock();
        let outcome = event(&mut directory);
        for action in directory.take_actions() {
            match action {
                Action::Update(object, view) => {
                    updated.extend(object.upgrade().inspect(|object| *object.view.lock() = view));
                }
                Action::Remove => remove = true,
            }
        }
        drop(directory);
        for object in updated {
            object.progress.tick();
            object.finish_draining();
        }
        if remove && let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(self.clone().remove_outdated());
        }
        outcome
    }

    async fn remove_outdated(self: Arc<Self>) {
        let cache = self.clone();
        let remove = move |store: &Store| {
            for key in cache.tell(Directory::due_removals) {
                if store.shared_record(&key).is_some() {
                    store.remove(&key);
                }
                cache.tell(|directory| directory.removed(&key));
            }
        };
        self.disk.write_eventually(remove).await;
    }

    /// Keeps what waits for a hung disk within its bound.
    pub(super) fn merge_removals(self: &Arc<Self>) {
        if let Some((sweep, purges)) = self.tell(|it| it.merge_removals(self.clock.now_ms())) {
            tokio::spawn(self.clone().sweep(sweep, purges));
        }
    }

    /// The key of the variant that `request` selects, as far as its `Vary` is known.
    pub(super) fn key_for<'a>(&self, request: &'a Request) -> Cow<'a, str> {
        let key = &request.target.key;
        match noted_in(&mut self.tables.lock().variants, key) {
            Some(varies) => variant_key(key, varies, &request.headers).into(),
            None => key.into(),
        }
    }

    /// The version of `key` that is in use or on disk, fresh or not.
    pub(super) async fn current(self: &Arc<Self>, key: &str) -> Option<Arc<Object>> {
        let mut loaded: Option<(Ticket, Option<Arc<Record>>)> = None;
        loop {
            let (ticket, record) = loaded.take().unzip();
            let read = ticket.as_ref().map(|ticket| ticket.id).zip(record);
            let load = match self.tell(|directory| self.find(directory, key, read)) {
                Ok(object) => return object.filter(|object| !is_abandoned(object)),
                Err(id) => Ticket { cache: self, id },
            };
            let owned = key.to_owned();
            loaded = Some((load, self.disk.read(move |store| store.shared_record(&owned)).await?));
        }
    }

    /// The current version, or else a load for which the disk must be asked. `read` is the last one's.
    fn find(
        self: &Arc<Self>,
        directory: &mut Versions,
        key: &str,
        read: Option<(Id, Option<Arc<Record>>)>,
    ) -> Result<Option<Arc<Object>>, Id> {
        match lookup(directory, key) {
            Lookup::InUse(_, object) => return Ok(Some(object)),
            Lookup::Absent => return Ok(None),
            Lookup::OnDisk => {}
        }
        let read = read.filter(|(load, _)| directory.end_load(*load)).map(|(_, record)| record);
        let record = read.or_else(|| self.store.record_at_once(key));
        let Some(record) = record.ok_or_else(|| directory.begin_load(key))? else {
            return Ok(None);
        };
        let mut made = None;
        directory.load(key, record, |id, view| {
            Arc::downgrade(made.insert(Object::new(self.clone(), key, id, view)))
        });
        Ok(made)
    }

    /// From now on, a purge keeps what upstream says of `request` out of the cache.
    pub(super) fn begin_fetch<'a>(self: &'a Arc<Self>, request: &Request) -> Ticket<'a> {
        Ticket { cache: self, id: self.directory.lock().begin_fetch(&request.target.key) }
    }

    /// Makes `record` the current version for `request`; `None` if it is outdated already.
    pub(super) async fn adopt(
        self: &Arc<Self>,
        fetch: &Ticket<'_>,
        request: &Request,
        record: Record,
    ) -> Option<Arc<Object>> {
        let (varies, plain) = (varies_on(&record.head), table_key(&request.target.key));
        let key = variant_key(&request.target.key, &varies, &request.headers);
        if varies.is_empty() {
            self.tables.lock().variants.pop(&plain);
        } else {
            self.tables.lock().variants.put(plain, varies);
        }
        // The directory can replace only what it knows of.
        let _stored = self.current(&key).await;
        let (mut held, mut made) = (None, None);
        let object = self.tell(|directory| {
            held = Some(lookup(directory, &key));
            let make =
                |id, view| Arc::downgrade(made.insert(Object::new(self.clone(), &key, id, view)));
            directory.land(fetch.id, &key, record, make)?.upgrade()
        })?;
        if made.is_none() {
            object.save_record();
        }
        Some(object)
    }

    /// Forgets the object at `target`, which an unsafe request may have changed.
    pub async fn invalidate(self: &Arc<Self>, target: &Target) {
        self.tell(|directory| directory.invalidate(&target.key));
        self.close_flights(|key| key == target.key);
        self.tables.lock().statuses.pop(&table_key(&target.key));
        if self.tables.lock().variants.contains(&table_key(&target.key)) {
            let scope = Scope::Key(target.key.clone());
            self.purge(vec![Purge { scope, at_ms: self.clock.now_ms() }]).await;
        }
    }

    /// Carries out purges, and returns how many objects went; `None` if the disk failed meanwhile.
    pub async fn purge(&self, purges: Vec<Purge>) -> Option<usize> {
        let (cache, purges) = (self.itself.upgrade()?, Arc::<[Purge]>::from(purges));
        let sweep = cache.tell(|directory| directory.begin_sweep(purges.clone()));
        self.close_flights(|_| true);
        self.tables.lock().statuses.clear();
        // Spawned, so that it ends even if the caller does not wait.
        tokio::spawn(cache.sweep(sweep, purges)).await.ok()?
    }

    async fn sweep(self: Arc<Self>, sweep: Id, purges: Arc<[Purge]>) -> Option<usize> {
        // A write that was allowed just before the purge must land first.
        self.disk.write_eventually(|_| ()).await;
        let covers =
            move |key: &str, record: &Record| purges.iter().any(|it| it.covers(key, record));
        let store = self.store.clone();
        let removed = blocking(move || store.purge(covers)).await.flatten();
        self.tell(|directory| directory.end_sweep(sweep));
        removed
    }
}

/// As [`Directory::lookup`], past a version that is just being dropped.
fn lookup(directory: &mut Versions, key: &str) -> Lookup<Arc<Object>> {
    match directory.lookup(key) {
        Lookup::InUse(id, object) => match object.upgrade() {
            Some(object) => Lookup::InUse(id, object),
            None => {
                directory.release(key, id);
                lookup(directory, key)
            }
        },
        Lookup::OnDisk => Lookup::OnDisk,
        Lookup::Absent => Lookup::Absent,
    }
}

/// Whether its reply broke off without ever giving a length, so that it is of no further use.
fn is_abandoned(object: &Object) -> bool {
    let has_no_length = || object.record().head.length.is_none();
    // Twice, since a run ends by setting the length.
    has_no_length() && !object.slices.lock().transfers.has_runs() && has_no_length()
}
