//! A reader's hold on a version, which keeps its runs going and its slices on the disk.

use std::ops::Range;
use std::sync::Arc;

use crate::state::transfers::{Cursor, Id};
use crate::{Object, slice_of};

/// One reader of an object, until it is dropped.
pub struct Lease {
    /// The version.
    pub object: Arc<Object>,
    reader: Id,
    cursor: Cursor,
    finished: bool,
}

fn cursor(bytes: &Range<u64>) -> Cursor {
    let last = bytes.end.saturating_sub(1).max(bytes.start);
    Cursor { at: slice_of(bytes.start), last: slice_of(last) }
}

impl Lease {
    /// For a reader of `bytes`.
    pub fn new(object: Arc<Object>, bytes: &Range<u64>) -> Self {
        let cursor = cursor(bytes);
        let reader = object.slices.lock().transfers.add_reader(cursor);
        Self { object, reader, cursor, finished: false }
    }

    /// Its reader has `bytes` left to read.
    pub(super) fn move_to(&mut self, bytes: &Range<u64>) {
        let cursor = cursor(bytes);
        if std::mem::replace(&mut self.cursor, cursor) != cursor {
            self.object.transfer(|transfers| transfers.move_reader(self.reader, cursor));
        }
    }

    /// Its reader has all that it asked for, and so has not lost interest.
    pub(super) fn finish(&mut self) {
        self.finished = true;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.object.transfer(|transfers| transfers.remove_reader(self.reader, self.finished));
        self.object.finish_draining();
    }
}
