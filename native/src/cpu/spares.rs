//! Freed buffers, kept for the next tensor of their size. A fresh one must be zeroed and paged in,
//! which costs as much as the simple kernels do.

use std::{collections::VecDeque, sync::Mutex};

/// Of each element type.
const MOST_BYTES: usize = 192 << 20;
/// The allocator handles smaller ones well.
const LEAST_BYTES: usize = 16 << 10;

/// A buffer of this size, such as a head's, sets the peak of a job.
const HUGE_BYTES: usize = 256 << 20;

pub trait Spare: Copy + Default + Send + Sync + 'static {
    /// Oldest first.
    fn shelf() -> &'static Mutex<VecDeque<Vec<Self>>>;
}

macro_rules! spare {
    ($type:ty) => {
        impl Spare for $type {
            fn shelf() -> &'static Mutex<VecDeque<Vec<Self>>> {
                static SHELF: Mutex<VecDeque<Vec<$type>>> = Mutex::new(VecDeque::new());
                &SHELF
            }
        }
    };
}

spare!(f32);
spare!(u16);

/// A buffer with stale contents, for a caller that writes all of it.
pub fn take<T: Spare>(length: usize) -> Vec<T> {
    find(length).unwrap_or_else(|| fresh(length))
}

pub fn zeros<T: Spare>(length: usize) -> Vec<T> {
    let Some(mut buffer) = find(length) else { return fresh(length) };
    buffer.fill(T::default());
    buffer
}

fn find<T: Spare>(length: usize) -> Option<Vec<T>> {
    let mut shelf = T::shelf().lock().unwrap();
    shelf.iter().rposition(|buffer| buffer.len() == length).and_then(|index| shelf.remove(index))
}

fn fresh<T: Spare>(length: usize) -> Vec<T> {
    if length * size_of::<T>() >= HUGE_BYTES {
        release();
    }
    let mut buffer = vec![T::default(); length];
    ask_for_large_pages(&mut buffer);
    buffer
}

/// Gives the spares back to the system, with what the allocator has kept of earlier buffers.
fn release() {
    f32::shelf().lock().unwrap().clear();
    u16::shelf().lock().unwrap().clear();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it only returns free pages, and takes the allocator's own locks.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// One fault for each 2 MiB, where there would be 512.
#[cfg(target_os = "linux")]
fn ask_for_large_pages<T>(buffer: &mut [T]) {
    const LARGE_PAGE: usize = 2 << 20;
    let (start, end) = (buffer.as_mut_ptr().cast::<u8>(), buffer.as_ptr_range().end.addr());
    let first_page = start.map_addr(|address| address.next_multiple_of(LARGE_PAGE));
    if let Some(length @ LARGE_PAGE..) = end.checked_sub(first_page.addr()) {
        // SAFETY: the range lies inside the buffer, and the advice does not change its contents.
        unsafe { libc::madvise(first_page.cast(), length / LARGE_PAGE * LARGE_PAGE, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn ask_for_large_pages<T>(_: &mut [T]) {}

pub fn give<T: Spare>(buffer: Vec<T>) {
    let bytes = |buffer: &Vec<T>| size_of_val(buffer.as_slice());
    if (LEAST_BYTES..=MOST_BYTES / 2).contains(&bytes(&buffer)) {
        let mut shelf = T::shelf().lock().unwrap();
        shelf.push_back(buffer);
        while shelf.iter().map(bytes).sum::<usize>() > MOST_BYTES {
            shelf.pop_front();
        }
    }
}
