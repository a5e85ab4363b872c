//! Buffers for reading files, used again so that they are neither zeroed nor paged in each time.

use bytes::Bytes;
use hearth_policy::GROUP_BYTES;
use parking_lot::Mutex;

/// The most that is read in one of them. It stays in the processor's cache until it is sent.
pub const READ_BYTES: usize = 8 * GROUP_BYTES;

/// Free ones kept. Under load they are taken as fast as they come back.
const POOL_SIZE: usize = 8;

static POOL: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Room for some bytes, with whatever was there before.
pub(crate) struct Buffer {
    room: Vec<u8>,
    length: usize,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        // A slow reader of a few groups should not hold a whole buffer.
        let room = match (READ_BYTES / 4..=READ_BYTES).contains(&length) {
            true => POOL.lock().pop().unwrap_or_else(|| vec![0; READ_BYTES]),
            false => vec![0; length],
        };
        Self { room, length }
    }

    pub fn room(&mut self) -> &mut [u8] {
        &mut self.room[..self.length]
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.room[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut pool = POOL.lock();
        if self.room.len() == READ_BYTES && pool.len() < POOL_SIZE {
            pool.push(std::mem::take(&mut self.room));
        }
    }
}
