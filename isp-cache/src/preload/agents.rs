//! The sessions of the table's routers: their reports go in, and its actions go out to them.

use std::sync::Arc;

use foldhash::HashMap;
use hearth_overlay::grant::Grant;
use hearth_overlay::message::ToAgent;
use hearth_overlay::preload::{Fill, Order, Report};
use hearth_policy::shard::of_neighbourhood;

use super::catalog::Number;
use super::fills::Action;
use super::shared::{Permit, Shared};
use super::table::Table;
use crate::session_table::AgentSession;

/// No router uploads more between two reports.
const MOST_PLAYED: u64 = 1 << 32;

#[derive(Default)]
pub(super) struct Agents(HashMap<Number, Arc<AgentSession>>);

impl Agents {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn on_report(
        &mut self,
        table: &mut Table,
        agent: Arc<AgentSession>,
        report: Report,
        now_ms: i64,
    ) -> Option<()> {
        (!agent.outbox.is_closed()).then_some(())?;
        let known = table.numbers.get(&agent.link.peer).copied();
        let is_same =
            known.and_then(|it| self.0.get(&it)).is_some_and(|it| Arc::ptr_eq(it, &agent));
        match report {
            Report::Room(room) => {
                if let Some(number) = known.filter(|_| !is_same) {
                    table.on_leave(number, now_ms);
                }
                let area = of_neighbourhood(agent.link.address.ip()) as u32;
                self.0.insert(table.on_room(agent.link.peer, area, room, now_ms)?, agent);
            }
            _ if !is_same => {}
            Report::Holding { serial, bits } => table.on_holding(known?, serial, &bits, now_ms)?,
            Report::Filled { serial, is_stored } => {
                table.on_filled(known?, serial, is_stored, now_ms)?
            }
            Report::Played { bytes, slices } => {
                table.on_played(known?, bytes.min(MOST_PLAYED), slices.as_chunks().0)
            }
        }
        Some(())
    }

    /// Tells the table who has left, and who can be dialled.
    pub fn follow(&mut self, table: &mut Table, shared: &Shared, now_ms: i64) {
        self.0.retain(|number, agent| {
            if agent.outbox.is_closed() {
                table.on_leave(*number, now_ms);
                shared.permits.lock().remove(&agent.link.peer);
            }
            let session = table.session_of(*number);
            session.map(|it| it.can_be_dialled = !agent.addresses.lock().is_empty()).is_some()
        });
    }

    pub fn tell(&self, shared: &Shared, router: Number, action: Action) {
        let Some(agent) = self.0.get(&router) else { return };
        let order = match action {
            Action::Shortage(is_short) => Order::Shortage(is_short),
            Action::Keep { serial, slices } => {
                Order::Keep { serial, slices: slices.concat().into() }
            }
            Action::Fill { serial, slice, title, source } => {
                let (peer, id) = (agent.link.peer, slice.id);
                let source = source.and_then(|source| self.0.get(&source));
                if source.is_none() {
                    shared
                        .permits
                        .lock()
                        .insert(peer, Permit { router, serial, id, title: title.clone() });
                }
                let grant = source.map(|it| it.grant_key.issue(peer, id, it.started.elapsed()));
                let fill = Fill {
                    id,
                    key: slice.key.into(),
                    index: slice.index,
                    length: slice.bytes,
                    title,
                    holder: source.map(|it| (it.link.peer, it.addresses.lock().clone())),
                    grant: grant.unwrap_or(Grant { expires_ms: 0, tag: [0; 32] }),
                };
                Order::Fill { serial, fill: fill.into() }
            }
        };
        agent.tell(ToAgent::Preload(order));
    }
}
