//! The operating system's lock on a file, which Node does not offer: `flock`, or `LockFileEx` on Windows.

use std::fs::{File, TryLockError};

use napi::{Error, Result};
use napi_derive::napi;

#[napi]
pub struct FileLock {
    file: Option<File>,
}

#[napi]
impl FileLock {
    #[napi]
    pub fn release(&mut self) {
        self.file = None;
    }
}

/// Nothing, if the lock is taken. The file must exist.
#[napi(catch_unwind)]
pub fn try_lock(path: String) -> Result<Option<FileLock>> {
    // NFS locks only what is open for writing, but another user's lock file may be read-only to us.
    let file = File::options().read(true).write(true).open(&path).or_else(|_| File::open(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(FileLock { file: Some(file) })),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(Error::from(error)),
    }
}
