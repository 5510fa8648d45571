//! Freed buffers, kept for the next tensor of their size. A fresh one must be zeroed and paged in,
//! which costs as much as the simple kernels do.

use std::{collections::VecDeque, sync::Mutex};

/// Of each element type.
const MOST_BYTES: usize = 48 << 20;
/// The allocator handles smaller ones well.
const LEAST_BYTES: usize = 16 << 10;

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
    let mut shelf = T::shelf().lock().unwrap();
    let found = shelf.iter().rposition(|buffer| buffer.len() == length).and_then(|index| shelf.remove(index));
    found.unwrap_or_else(|| vec![T::default(); length])
}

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
