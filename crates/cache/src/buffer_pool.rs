//! The memory of the last stored slice, kept for the next. New pages cost as much as decrypting them.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::state::slice::Buffers;

/// The allocator does as well with anything smaller.
const SMALLEST: usize = 256 << 10;

#[derive(Default)]
pub(super) struct BufferPool(Mutex<Vec<u8>>);

impl Buffers for Arc<BufferPool> {
    fn take(&self, length: usize) -> Vec<u8> {
        let mut buffer =
            if length < SMALLEST { Vec::new() } else { std::mem::take(&mut *self.0.lock()) };
        if buffer.is_empty() {
            return vec![0; length];
        }
        buffer.reserve_exact(length.saturating_sub(buffer.len()));
        buffer.resize(length, 0);
        buffer.shrink_to_fit();
        buffer
    }

    /// The buffer comes back here when its bytes are dropped.
    fn freeze(&self, buffer: Vec<u8>) -> Bytes {
        Bytes::from_owner(Lent { buffer, pool: self.clone() })
    }
}

impl BufferPool {
    /// Gives the memory back, so that an idle daemon holds none.
    pub fn release(&self) {
        *self.0.lock() = Vec::new();
    }
}

struct Lent {
    buffer: Vec<u8>,
    pool: Arc<BufferPool>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if self.buffer.len() >= SMALLEST {
            std::mem::swap(&mut *self.pool.0.lock(), &mut self.buffer);
        }
    }
}
